"""Not built yet."""


def refine(*arguments: object, **options: object) -> None:
    """Not built yet."""
    raise NotImplementedError
