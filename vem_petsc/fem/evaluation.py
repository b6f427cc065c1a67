"""Not built yet."""


def evaluate(*arguments: object, **options: object) -> None:
    """Not built yet."""
    raise NotImplementedError
