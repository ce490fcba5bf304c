//! What a person sees on standard error: progress and notices. Also sizes and times in words.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::io::{self, Write};
use std::sync::{LazyLock, Mutex};
use std::time::{Duration, Instant};

use dvs_shared::Progress;
use indicatif::{HumanBytes, MultiProgress, ProgressBar, ProgressStyle};

const STEPS: u64 = 1000;
/// Without a terminal, progress is a line this often.
const LINE_INTERVAL: Duration = Duration::from_secs(10);

static SCREEN: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);

/// Writes one line to standard error, above any progress bar.
pub fn say(message: impl Display) {
    let _ = SCREEN.suspend(|| writeln!(io::stderr(), "{}", one_line(&message.to_string())));
}

/// Tells of a decision that the user may want to know about, once however often it is taken.
pub fn notice(message: impl Display) {
    static GIVEN: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());
    if GIVEN.lock().is_ok_and(|mut given| given.insert(message.to_string())) {
        say(format_args!("note: {message}"));
    }
}

/// Messages quote file names and cells, which may hold line breaks and terminal escapes.
fn one_line(message: &str) -> String {
    let shown = |c: char| if c.is_control() { c.escape_default().to_string() } else { c.into() };
    message.chars().map(shown).collect()
}

/// A progress bar with a phase and the time left. It goes when it is dropped.
pub struct Bar {
    bar: ProgressBar,
    /// When the current job began, whose pace predicts the time left.
    started: Instant,
    last_line: Instant,
}

impl Bar {
    /// It shows only the time gone by until it is first [`set`](Bar::set).
    pub fn new(phase: &str) -> Self {
        let bar = SCREEN.add(ProgressBar::new(STEPS).with_prefix(phase.to_owned()));
        bar.set_style(style("{spinner} {prefix} {elapsed}"));
        if !bar.is_hidden() {
            bar.enable_steady_tick(Duration::from_millis(200));
        }
        Self { bar, started: Instant::now(), last_line: Instant::now() }
    }

    pub fn set(&mut self, phase: &str, fraction: f64) {
        let fraction = fraction.clamp(0.0, 1.0);
        let seconds_left = self.started.elapsed().as_secs_f64() * (1.0 - fraction) / fraction;
        let left = if fraction < 0.01 { "…".into() } else { duration(seconds_left) };
        if !self.bar.is_hidden() {
            self.bar.set_style(style("{spinner} {prefix:24} {wide_bar} {percent:>3}% {msg:18}"));
            self.bar.set_prefix(phase.to_owned());
            self.bar.set_message(format!("{left} left"));
            self.bar.set_position((fraction * STEPS as f64) as u64);
        } else if self.last_line.elapsed() >= LINE_INTERVAL {
            self.last_line = Instant::now();
            say(format_args!("{phase}: {:.0}%, {left} left", 100.0 * fraction));
        }
    }

    pub fn show(&mut self, progress: Progress) {
        self.set(&progress.phase, progress.fraction.into());
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
        SCREEN.remove(&self.bar);
    }
}

fn style(template: &str) -> ProgressStyle {
    ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar())
}

pub fn bytes(count: u64) -> String {
    HumanBytes(count).to_string()
}

/// `1,000 points`, or `1 point`.
pub fn counted(count: u64, noun: &str) -> String {
    format!("{} {noun}{}", indicatif::HumanCount(count), if count == 1 { "" } else { "s" })
}

pub fn duration(seconds: f64) -> String {
    let whole = seconds.round() as u64;
    match whole {
        ..10 => format!("{seconds:.1} s"),
        10..120 => format!("{whole} s"),
        120..7200 => format!("{} min", (whole + 30) / 60),
        _ => format!("{:.1} h", seconds / 3600.0),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_characters_in_a_message_are_escaped() {
        assert_eq!(one_line("a\nb\u{1b}[0m é"), "a\\nb\\u{1b}[0m é");
    }

    #[test]
    fn a_duration_takes_the_unit_that_suits_it() {
        assert_eq!([0.52, 59.6, 170.0, 9000.0].map(duration), ["0.5 s", "60 s", "3 min", "2.5 h"]);
    }
}
