"""The real work as modules. A launch copies `peers/real_work.py` beside this file, as `_work.py`."""

from aifu_server import aim

from . import _work

decode = aim(_work.decode)
average = aim(_work.average)
rescale = aim(_work.rescale)
rank = aim(_work.rank)
tokens = aim(_work.tokens)
