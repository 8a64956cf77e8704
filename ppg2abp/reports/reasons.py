"""Why a window is dropped, in words."""

from ppg2abp.reports.page import AMBER, BLUE, GREY, INK, PALE, PINK, RED, SKY

#: Each reason's colour and meaning.
PPG_REASONS = {
    "gap": (PALE, "Samples are missing."),
    "excluded": ("#7a1a12", "Your corrections leave this stretch out."),
    "flat": (INK, "The signal stands still: the sensor is off the skin, or stuck."),
    "clipped": (PINK, "The pulse is cut off at the end of the sensor's range."),
    "motion": (AMBER, "The accelerometer shows movement."),
    "swing": ("#b35806", "The wave follows the accelerometer: it is the arm's swing, not a pulse."),
    "ecg": ("#1b7837", "The signal has the sharp spikes of an ECG. Check the column."),
    "artificial": ("#c51b7d", "The wave has corners, like a blinking light's or a generator's."),
    "breathing": ("#35978f", "The wave is slow and smooth, like breathing."),
    "movement": ("#dfc27d", "The wave looks like steps, as an accelerometer's axis does."),
    "no_pulse": ("#4d4d4d", "There is only noise or flicker: the sensor may not be worn."),
    "beats": ("#9e9ac8", "Too few of the beats are clean."),
    "stft": (SKY, "The spectrogram has too few or too many bursts for a resting pulse."),
    "count": (BLUE, "A spike or a dropout hides some of the beats."),
    "shape": (RED, "The wave falls faster than it rises: arm swing, or the wrong polarity."),
    "correlation": ("#8c6d31", "The beats do not resemble each other."),
    "noise": (GREY, "The wave repeats, but more like noise than like a pulse."),
    "rate": ("#6a51a3", "The heart rate is outside the plausible range."),
}
OWN_CHECK_COLOUR = "#7b8794"  # for the windows that a user's own check rejects
REFERENCE_REASONS = {
    "none": "There is no reference for this window.",
    "gap": "Samples or beats of the reference are missing.",
    "flat": "The pressure hardly pulses: a closed or damped line.",
    "flush": "The line is being flushed.",
    "out_of_range": "The pressure is not physiological.",
    "clipped": "The pressure is cut off at the top.",
    "no_beats": "Beats are missing from the pressure.",
    "artefact": "A swing far exceeds the beats.",
}
