"""Not built yet."""


def from_dolfinx(*arguments: object, **options: object) -> None:
    """Not built yet."""
    raise NotImplementedError
