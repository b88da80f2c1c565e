"""From no start to the best local minimum that the evidence supports.

`multistart` is the one loop. It takes `starts`, improves them with a `local` solver, and ranks them.
"""

import logging

# Silent, unless the user's program asks for the messages.
logging.getLogger("stabman").addHandler(logging.NullHandler())
