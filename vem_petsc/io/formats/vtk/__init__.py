"""VTK's formats: the legacy one (.vtk), the XML ones (.vtu, .vtp, .pvtu), and ParaView's .pvd."""
