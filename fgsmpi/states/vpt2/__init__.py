"""The core of second-order vibrational perturbation theory, for levels and for anharmonic states."""
