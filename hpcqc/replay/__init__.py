"""The independent check of a pulse. It shares no stepping code, and no evaluation of the pulse, with sweep/."""
