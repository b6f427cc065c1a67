"""Static condensation and hybridisation, which reduce a system cell by cell before assembly."""
