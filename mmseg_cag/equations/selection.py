"""Choose a few of many."""


def evenly(count: int, wanted: int) -> list[int]:
    """``wanted`` of ``count`` indices, spread evenly."""
    wanted = min(wanted, count)
    return [(2 * place + 1) * count // (2 * wanted) for place in range(wanted)]
