"""VTK's formats: the legacy one, the XML ones, and ParaView's series."""
