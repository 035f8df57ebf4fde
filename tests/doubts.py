"""Collecting the warnings of a call, for the tests of the input checks."""

import warnings

import sparsekrig as sk

MODEL = sk.Nugget(sill=0.1) + sk.Spherical(range=600)


def told(function, *arguments, **options):
    """Return the message of each warning by its code."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sk.SparsekrigWarning)
        function(*arguments, **options)
    return {each.message.code: str(each.message) for each in caught if each.category is sk.SparsekrigWarning}


def as_csv(frame):
    return frame.to_csv(index=False).encode()


def told_of_file(frame, **options):
    return told(sk.read, as_csv(frame), **options)
