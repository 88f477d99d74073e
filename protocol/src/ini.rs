//! Python-style INI files.
