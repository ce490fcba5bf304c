//! What a generation knows of its own recall: the list size for each search, and when to mend it.

use dvs_shared::chances::DEFAULT_RECALL;
use dvs_shared::{MAX_LIST, SearchParams};

use super::Generation;

/// Queries may be harder than the index's own points, so the default list is at least this long,
/// and this many times `k`.
const LEAST_DEFAULT: (f32, f32) = (32.0, 2.0);

/// The same, for an index that has not been measured.
const UNMEASURED_DEFAULT: (f32, f32) = (64.0, 3.0);

/// Beyond what was measured, misses are taken to fall with this power of the list size.
const FALL: f32 = 1.5;

/// Recall is measured again after one point in this many has changed.
const CHANGED_ONE_IN: u64 = 4;

/// A rebuild is due once the default recall takes a list this many times as long as at the last.
const MAX_LIST_GROWTH: f32 = 2.5;

/// Rising list sizes, each with the true neighbours that it missed, of [`Curve::WHOLE`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Curve(pub Vec<(u32, u16)>);

impl Curve {
    pub const WHOLE: u16 = 10_000;

    /// The logarithms of each list size and of its misses, which lie close to a straight line.
    fn points(&self) -> impl Iterator<Item = (f32, f32)> {
        let whole = f32::from(Self::WHOLE);
        self.0.iter().map(move |&(list, missed)| {
            // No sample shows that nothing is ever missed.
            ((list.max(1) as f32).ln(), (f32::from(missed.max(5)) / whole).ln())
        })
    }

    fn list_for(&self, recall: f32) -> Option<f32> {
        let falling = self.points().map(|(list, missed)| (-missed, list));
        interpolate(falling, -(1.0 - recall).ln(), FALL.recip()).map(f32::exp)
    }

    fn recall_at(&self, list: f32) -> Option<f32> {
        interpolate(self.points(), list.ln(), 0.0).map(|missed| 1.0 - missed.exp())
    }
}

/// Follows `points` to where they first reach `x`, and after the last goes on at `slope`.
fn interpolate(mut points: impl Iterator<Item = (f32, f32)>, x: f32, slope: f32) -> Option<f32> {
    let mut before = points.next()?;
    if x <= before.0 {
        return Some(before.1);
    }
    for after in points {
        if x <= after.0 {
            return Some(before.1 + (after.1 - before.1) * (x - before.0) / (after.0 - before.0));
        }
        before = after;
    }
    Some(before.1 + slope * (x - before.0))
}

/// How well a generation found the neighbours of some of its own points.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Measurement {
    /// For each of [`Measurement::HITS`].
    pub curves: [Curve; 2],
    /// The points that had been merged since the build, and those that were untypical.
    pub points_merged: u64,
    pub untypical: u64,
    /// The default list size and the untypical points right after the build.
    pub list_at_build: u32,
    pub untypical_at_build: u64,
}

impl Measurement {
    pub const HITS: [u32; 2] = [10, 100];

    /// As that of a new build.
    pub fn into_baseline(self) -> Self {
        Self { untypical_at_build: self.untypical, ..self.following(None) }
    }

    /// As a later one of the same model. Without an `earlier`, nothing says that its untypical
    /// points were there at the build.
    pub fn following(self, earlier: Option<&Self>) -> Self {
        let (list_at_build, untypical_at_build) = match earlier {
            Some(earlier) => (earlier.list_at_build, earlier.untypical_at_build),
            None => (self.default_list(10).unwrap_or(0.0) as u32, 0),
        };
        Self { list_at_build, untypical_at_build, ..self }
    }

    fn list_for(&self, k: u32, recall: f32) -> Option<f32> {
        let [few, many] = [self.curves[0].list_for(recall)?, self.curves[1].list_for(recall)?];
        let points = Self::HITS.into_iter().zip([few, many]);
        let points = points.map(|(hits, list)| ((hits as f32).ln(), list.ln()));
        interpolate(points, (k as f32).ln(), 1.0).map(|list| list.exp().min(MAX_LIST as f32))
    }

    fn default_list(&self, k: u32) -> Option<f32> {
        Some(self.list_for(k, DEFAULT_RECALL)?.max(least(LEAST_DEFAULT, k)))
    }
}

fn least((list, times_k): (f32, f32), k: u32) -> f32 {
    list.max(times_k * k as f32)
}

impl Generation {
    /// The list size for a search. A measured one may be below `k`.
    pub fn list_for(&self, params: &SearchParams) -> f32 {
        let (measured, k) = (self.files.recall.as_ref(), params.k);
        let unmeasured = least(UNMEASURED_DEFAULT, k);
        match (params.list, params.recall()) {
            (Some(list), _) => list.max(k) as f32,
            (None, None) => measured.and_then(|it| it.default_list(k)).unwrap_or(unmeasured),
            (None, Some(recall)) => (measured.and_then(|it| it.list_for(k, recall))).unwrap_or(
                unmeasured * ((1.0 - DEFAULT_RECALL) / (1.0 - recall)).powf(FALL.recip()),
            ),
        }
    }

    /// The recall@10 of a default search, as it was measured.
    pub fn recall(&self) -> Option<f32> {
        let measured = self.files.recall.as_ref()?;
        measured.curves[0].recall_at(measured.default_list(10)?)
    }

    pub fn has_stale_recall(&self) -> bool {
        self.files.recall.as_ref().is_none_or(|measured| {
            let merged =
                self.files.points_merged_since_build.saturating_sub(measured.points_merged);
            merged >= self.points() / CHANGED_ONE_IN || self.has_many_untypical(measured.untypical)
        })
    }

    /// Whether the points have moved away from the model, so that searches work much harder than
    /// they would after a rebuild.
    pub fn has_drifted(&self) -> bool {
        self.files.recall.as_ref().is_some_and(|measured| {
            let longest = MAX_LIST_GROWTH * measured.list_at_build as f32;
            self.has_many_untypical(measured.untypical_at_build)
                || measured.default_list(10).is_some_and(|list| list > longest)
        })
    }

    /// Some data always has untypical points, which no model mends. Their number must have doubled,
    /// so that rebuilds stay few.
    fn has_many_untypical(&self, before: u64) -> bool {
        let slots = u64::from(self.slots());
        self.layout.untypical() >= 2 * before + (slots / 16).clamp(256, 16_384 + slots / 256)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn list_sizes_follow_the_curves_and_go_on_beyond_them() {
        let few = Curve(vec![(10, 1000), (40, 100), (80, 110), (160, 40)]);
        let many = Curve(few.0.iter().map(|&(list, missed)| (4 * list, missed)).collect());
        let measured = Measurement { curves: [few, many], ..Measurement::default() };
        let list = |k, recall| measured.list_for(k, recall).unwrap().round();
        assert_eq!(
            [0.5, 0.9, 0.96838, 0.9899, 0.999].map(|it| list(10, it)),
            [10., 10., 20., 40., 403.]
        );
        assert_eq!([1, 32, 100, 1000].map(|k| list(k, 0.9)), [10., 20., 40., 400.]);
        assert!((measured.curves[0].recall_at(20.0).unwrap() - 0.96838).abs() < 1e-4);
        assert_eq!(Measurement::default().list_for(10, 0.9), None);
    }
}
