"""The P-RSC discretisation and its linearisation."""
