"""The mne-refnoise command."""
