"""Not built yet."""


def read_terrain(*arguments: object, **options: object) -> None:
    """Not built yet."""
    raise NotImplementedError
