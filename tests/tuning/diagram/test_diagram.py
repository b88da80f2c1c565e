"""Diagrams against python-control's `interconnect`, and their mistakes."""

import subprocess
import sys

import control
import numpy as np
import pytest
import scipy.signal
from hypothesis import given, settings

from stabman import Diagram, InputError, Plant, StateSpace, blocks, models
from tests.support import assert_close, both_domains, seeds

s = control.tf("s")


@both_domains
@settings(max_examples=25)
@given(seed=seeds)
def test_random_diagrams_agree_with_interconnect(dt, seed):
    random = np.random.default_rng(seed)
    widths = dict(zip("abcdr", random.integers(1, 3, 5).tolist(), strict=True))
    entries = [f"{name}[{k}]" for name, width in widths.items() for k in range(width)]
    definitions, systems = {}, []
    for name in "abcd":
        inputs, mix = int(random.integers(1, 3)), random.uniform(-1, 1, (2, len(entries))).round(2)
        P = models.random_plant(2, inputs, widths[name], dt=dt, seed=random)
        G = control.ss(P.A, P.B, P.C, 0.2 * random.standard_normal(P.D.shape), dt)
        definitions[name] = (
            G,
            [
                " ".join(f"{factor:+} * {entry}" for factor, entry in zip(row, entries, strict=True))
                for row in mix[:inputs]
            ],
        )
        systems.append(
            control.ss(
                G,
                inputs=[f"{name}_in{k}" for k in range(inputs)],
                outputs=[f"{name}{k}" for k in range(widths[name])],
            )
        )
        systems.append(
            control.ss(
                [],
                [],
                [],
                mix[:inputs],
                dt,
                inputs=[e[0] + e[2] for e in entries],
                outputs=systems[-1].input_labels,
            )
        )
    labels = [[f"{name}{k}" for k in range(widths[name])] for name in "ra"]
    for k in range(
        0, 8, 2
    ):  # python-control refuses algebraic loops by name, so they are closed with a matrix
        systems[k] = systems[k] * systems[k + 1]
    whole = control.append(*systems[::2]) * np.tile(np.eye(len(entries)), (4, 1))
    closed = control.feedback(whole, np.eye(len(entries), whole.noutputs), sign=1)[
        : widths["a"], whole.noutputs :
    ]
    assert_close(Diagram(**definitions).transfer("r", "a").to_control()(0.3 + 2j), closed(0.3 + 2j), 1e-9)
    proper = {name: (control.ss(G.A, G.B, G.C, 0, dt), sums) for name, (G, sums) in definitions.items()}
    parts = [
        control.ss(
            proper[name][0] * mixer,
            inputs=mixer.input_labels,
            outputs=[f"{name}{k}" for k in range(widths[name])],
        )
        for name, mixer in zip("abcd", systems[1::2], strict=True)
    ]
    joined = control.interconnect(parts, inplist=labels[0], outlist=labels[1], check_unused=False)
    assert_close(Diagram(**proper).transfer("r", "a").to_control()(0.3 + 2j), joined(0.3 + 2j), 1e-9)


def test_any_signal_is_an_input_and_may_be_opened():
    G1, G2, C = 1 / (s + 1), 3 / (s + 2), 2 + 1 / s
    diagram = Diagram(y1=(G1, "y2"), y2=(G2, "u"), u=(blocks.PI(2, 1), "r2 - y2"), r2=(1 / s, "r - y1"))
    inner = diagram.transfer("u", "u", open="r2")
    assert len(inner.A) == 2 and inner.to_control()(1j) == pytest.approx((1 / (1 + G2 * C))(1j))
    assert diagram.transfer("u", "u").to_control()(1j) == pytest.approx((1 / (1 + G2 * C * (1 + G1 / s)))(1j))


def test_kinds_of_system_and_inferred_widths():
    diagram = Diagram(
        a=(np.ones((3, 2)), "r - n"),
        b=(2, ["a[1:]", "q"]),
        c=(scipy.signal.lti([1], [1, 1]), "0.5*b[0] - b[-1]/2"),
        d=(Plant(-1, 1, 1), "c"),
    )
    assert diagram.widths == {"a": 3, "b": 3, "c": 1, "d": 1, "r": 2, "n": 2, "q": 1}
    assert_close(diagram.transfer(["n[0]", "q"], "d").to_control()(0), [[-1, -1]], 1e-12)


@pytest.mark.parametrize(
    ("block", "expected"),
    [
        (blocks.PID(1, 2, 3, 0.1), 1 + 2 / s + 3 * s / (0.1 * s + 1)),
        (blocks.PD(1, 3, 0.1), 1 + 3 * s / (0.1 * s + 1)),
        (blocks.PID(1, 0, 0), 1 + 0 * s),
        (blocks.LowPass(3), 3 / (s + 3)),
        (blocks.LeadLag(2, 3, 4), 2 * (s / 3 + 1) / (s / 4 + 1)),
        (blocks.Notch(3, 0.1, 0.5), (s**2 + 0.3 * s + 9) / (s**2 + 3 * s + 9)),
    ],
    ids=repr,
)
def test_fixed_blocks(block, expected):
    assert block.to_control()(1 + 2j) == pytest.approx(expected(1 + 2j))
    sampled = Diagram(y=(control.tf(1, [1, 0], 0.1), "u"), u=(block, "e")).transfer("e", "u")
    assert sampled.dt == 0.1 and sampled.to_control()(2j) == pytest.approx(expected(20 * (2j - 1) / (2j + 1)))
    with pytest.raises(AttributeError, match="immutable"):
        block.shape = 2, 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Diagram(speed=(1 / s, "u")).transfer("u", "sped"), "Did you mean 'speed'"),
        (lambda: Diagram(y=(np.eye(2), "u"), u=(1 / s, "y")), "'y' needs an input of width 2"),
        (lambda: Diagram(y=(np.eye(2), "r"), u=(1 / s, "r[0]"), e="y - u"), "'e'.*widths"),
        (lambda: Diagram(y=(np.eye(2), "r"), e="y[2]"), "'y' has width 2"),
        (lambda: Diagram(y=(2, "u"), u=(0.5, "r + y")), "algebraic loop through 'y' and 'u'"),
        (lambda: Diagram(y=(1, "u"), u=(blocks.Gain(1), "r + y")).transfer("r", "y"), "algebraic loop.*'u'"),
        (
            lambda: Diagram(y=(1 / s, "u"), u=(StateSpace(0, 1, 1, dt=0.1), "y")),
            "mixed sample times.*'y'.*'u'",
        ),
        (lambda: Diagram(y=(s, "u")), "'y'.*improper"),
        (lambda: Diagram(y=1 / s), "'y' needs an input"),
        (lambda: Diagram(u=(blocks.PI(), "e")).transfer("e", "u"), "left to tune"),
        *(
            (lambda text=text: Diagram(e=text), "'e'")
            for text in ("", "r y", "r * y", "r -", "1", "r[]", "r/0", "print('x')", "r.y", "(r)")
        ),
        (lambda: blocks.PID(Tf=0), "Tf"),
        (lambda: blocks.TransferFunction(2, 1), "improper"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_designing_gains_does_not_load_the_package():
    code = "import stabman as s, sys; s.stabilize(s.Plant(1, 1)); assert 'stabman.tuning' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
