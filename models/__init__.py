"""The catalogue: one system a module, each with a function `model(**parameters)`.

>>> from ctmc.models import tandem
>>> len(ctmc.build(tandem.model(c=5)))
66
"""
