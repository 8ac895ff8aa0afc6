"""Running hpcqc as users do, and the stand-ins for sites."""
