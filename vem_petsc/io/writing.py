"""Not built yet."""


def write_mesh(*arguments: object, **options: object) -> None:
    """Not built yet."""
    raise NotImplementedError
