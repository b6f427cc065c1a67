"""The kinds of element. Each is one file, behind the interface of `family.Family`."""
