"""Not built yet."""


def create_cubed_sphere(*arguments: object, **options: object) -> None:
    """Not built yet."""
    raise NotImplementedError


def create_torus(*arguments: object, **options: object) -> None:
    """Not built yet."""
    raise NotImplementedError
