//! A candidate's chance of being in the answer, from its estimated distance and the spread of that.
//! An index weighs its own candidates in this way, and a coordinator those of all the shards.

/// The recall that a search aims for, unless it says otherwise.
pub const DEFAULT_RECALL: f32 = 0.98;

/// A read costs as much as this many decodes, so a chance this much smaller is worth a decode.
pub const DECODES_A_READ: f32 = 8.0;

/// A candidate with this spread may be anywhere. It keeps every corrected estimate finite.
pub const MAX_SPREAD: f32 = 1e36;

/// The build's calibration counts as this many exact distances.
const PRIOR_WEIGHT: f32 = 8.0;

/// An error counts as at most this many spreads.
const MAX_ERROR: f32 = 64.0;

/// Makes the logistic curve close to the normal one.
const STEEPNESS: f32 = 1.7;

/// What the estimates have been off by, in spreads.
#[derive(Clone, Copy, Default)]
pub struct Errors {
    count: f32,
    sum: f32,
    squares: f32,
    /// It is not counted. A query that is a stored vector has one such error, which says nothing
    /// of the others.
    largest: Option<f32>,
}

impl Errors {
    /// Learns from a candidate's exact distance.
    #[inline]
    pub fn add(&mut self, (estimate, spread): (f32, f32), exact: f32) {
        let mut error = ((exact - estimate) / spread).clamp(-MAX_ERROR, MAX_ERROR);
        if error.is_nan() || spread >= MAX_SPREAD {
            return;
        }
        let Some(largest) = &mut self.largest else { return self.largest = Some(error) };
        if error.abs() > largest.abs() {
            std::mem::swap(largest, &mut error);
        }
        (self.count, self.sum) = (self.count + 1.0, self.sum + error);
        self.squares += error * error;
    }

    /// What they say of the other estimates.
    #[inline]
    pub fn correction(self) -> Correction {
        let weight = self.count + PRIOR_WEIGHT;
        let shift = self.sum / weight;
        Correction {
            shift,
            scale: ((self.squares - shift * self.sum + PRIOR_WEIGHT) / weight).sqrt(),
        }
    }
}

/// The mean and the deviation of the errors, in spreads.
#[derive(Clone, Copy)]
pub struct Correction {
    shift: f32,
    scale: f32,
}

impl Correction {
    /// A candidate's distance and the spread of that, as far as its code tells.
    #[inline]
    pub fn apply(self, (estimate, spread): (f32, f32)) -> (f32, f32) {
        (estimate + self.shift * spread, self.scale * spread)
    }
}

/// The logistic curve: close to the normal one, with the heavier tails that errors have.
#[inline]
pub fn chance_below(bar: f32, (distance, spread): (f32, f32)) -> f32 {
    1.0 / (1.0 + (STEEPNESS * (distance - bar) / spread).exp())
}

/// So many spreads above the bar, a candidate has less than this chance.
#[inline]
pub fn spreads_for(chance: f32) -> f32 {
    -chance.ln() / STEEPNESS
}

/// With this list size, a vector page is read if it is expected to add so many points to the answer.
/// A list means more, the longer it is than `k`.
#[inline]
pub fn least_gain(list: f32, k: usize) -> f32 {
    0.95 / (list / k.max(10) as f32).powf(1.4)
}
