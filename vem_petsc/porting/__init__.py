"""What we say of DOLFINx's names that we lack, and of its keywords that mean nothing here."""
