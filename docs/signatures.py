"""Signatures with their types as the source writes them. Sphinx itself spells out every alias."""

import inspect


class AsWritten(str):
    """An annotation that prints without quotes."""

    __repr__ = str.__str__


def as_written(annotation):
    return (
        AsWritten(annotation)
        if isinstance(annotation, str)
        else inspect.Parameter.empty
    )


def written_signature(app, kind, name, item, options, signature, returned):
    if not signature or kind not in ("function", "class", "method"):
        return None
    written = inspect.signature(item)
    parameters = [
        parameter.replace(annotation=as_written(parameter.annotation))
        for parameter in written.parameters.values()
        if parameter.name != "self"
    ]
    has_result = kind != "class" and isinstance(written.return_annotation, str)
    return str(
        inspect.Signature(parameters)
    ), written.return_annotation if has_result else ""


def setup(app):
    app.connect("autodoc-process-signature", written_signature)
    return {"parallel_read_safe": True}
