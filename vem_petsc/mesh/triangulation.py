"""Not built yet."""


def create_triangulation(*arguments: object, **options: object) -> None:
    """Not built yet."""
    raise NotImplementedError
