"""Not built yet."""


def create_atlas(*arguments: object, **options: object) -> None:
    """Not built yet."""
    raise NotImplementedError
