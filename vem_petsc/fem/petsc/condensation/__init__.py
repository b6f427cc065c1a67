"""Static condensation and hybridisation: smaller systems that stand for the whole one."""
