//! A Swift cluster as seen through its rings.
