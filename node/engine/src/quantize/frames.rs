//! Frames: the origins and scales under which vectors are coded.
//!
//! One codebook spends its precision on the largest differences. Inside a tight group, or among
//! vectors that are far shorter or longer than the rest, all its codes look alike. So each such
//! region gets a frame, which moves and scales it to where the codebook is sharp. Most data needs
//! only frame 0, which holds whatever no other does.
//!
//! ```text
//! frames: varint | for each: scale, inner and outer radius, 3 × f32 | its origin, f32 each
//! ```

use rayon::prelude::*;

use super::Sample;
use super::sample::quantile;
use crate::codec::bytes::{Fields, Put};
use crate::distance::squared_l2;
use crate::yielding::yield_point;

/// A frame's number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct FrameNo(pub u16);

impl FrameNo {
    pub fn index(self) -> usize {
        self.0.into()
    }
}

/// Every query measures its distance to each.
const MAX_FRAMES: usize = 1024;

/// Keeps a scale's square, and whatever is divided by it, within an `f32`.
const SCALES: std::ops::RangeInclusive<f32> = 1e-15..=1e15;

#[derive(Clone)]
pub(super) struct Frame {
    /// Empty for the origin of the space itself.
    pub origin: Vec<f32>,
    /// Its points' usual distance from its origin, against that of frame 0.
    pub scale: f32,
    /// The least and the greatest distance of its points from its origin.
    radii: [f32; 2],
}

impl Frame {
    fn unbounded(origin: Vec<f32>) -> Self {
        Self { origin, scale: 1.0, radii: [0.0, f32::INFINITY] }
    }

    fn holds(&self, point: &[f32]) -> bool {
        let [inner, outer] = self.radii.map(|radius| radius * radius);
        // Most frames are small, so the first few dimensions rule them out.
        let few = point.len().min(32);
        squared_l2(&point[..few], &self.origin[..few]) <= outer
            && (inner..=outer).contains(&squared_l2(point, &self.origin))
    }
}

/// Frame 0, and then the others from the smallest scale up.
#[derive(Clone)]
pub(crate) struct Frames(Vec<Frame>);

impl Frames {
    /// The one frame that changes nothing.
    pub(super) fn identity() -> Self {
        Self(vec![Frame::unbounded(Vec::new())])
    }

    pub(super) fn is_identity(&self) -> bool {
        self.0[0].origin.is_empty()
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        out.put_varint(self.len() as u64);
        for Frame { origin, scale, radii: [inner, outer] } in &self.0 {
            out.put_array(&[*scale, *inner, *outer]);
            out.put_array(origin);
        }
    }

    pub(super) fn read(fields: &mut Fields, dimension: usize) -> Option<Self> {
        let count = fields.varint().filter(|count| (1..=MAX_FRAMES).contains(count))?;
        let frame = |_| {
            let [scale, inner, outer] = fields.value()?;
            let origin = fields.array(dimension)?;
            SCALES.contains(&scale).then_some(Frame { origin, scale, radii: [inner, outer] })
        };
        (0..count).map(frame).collect::<Option<_>>().map(Self)
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn numbers(&self) -> impl Iterator<Item = FrameNo> + use<> {
        (0..self.len() as u16).map(FrameNo)
    }

    pub(super) fn ram_bytes(&self) -> usize {
        self.0.iter().map(|frame| size_of_val(&frame.origin[..]) + size_of::<Frame>()).sum()
    }

    pub(super) fn get(&self, frame: FrameNo) -> &Frame {
        &self.0[frame.index()]
    }

    pub fn origin(&self, frame: FrameNo) -> &[f32] {
        &self.get(frame).origin
    }

    /// What turns a squared distance of `frame`'s code space into one between vectors.
    #[inline]
    pub fn factor(&self, frame: FrameNo) -> f32 {
        self.get(frame).scale.powi(2)
    }

    /// The smallest frame that holds `point`.
    pub fn of(&self, point: &[f32]) -> FrameNo {
        self.numbers().skip(1).find(|&frame| self.get(frame).holds(point)).unwrap_or_default()
    }

    /// Each frame after a squared distance within which it has no point: the nearest first, and
    /// among equals the smallest.
    pub fn by_distance(&self, point: &[f32], out: &mut Vec<(f32, FrameNo)>) {
        out.clear();
        out.push((0.0, FrameNo(0)));
        out.extend(self.numbers().skip(1).map(|number| {
            let Frame { origin, radii: [inner, outer], .. } = self.get(number);
            let distance = squared_l2(point, origin).sqrt();
            ((distance - outer).max(inner - distance).max(0.0).powi(2), number)
        }));
        let scale = |frame| self.get(frame).scale;
        out.sort_unstable_by(|a, b| a.0.total_cmp(&b.0).then(scale(a.1).total_cmp(&scale(b.1))));
    }
}

/// The rows that frames are learnt from, and those of them that are tried as the seed of one.
const ROWS: usize = 32_768;
const PROBES: usize = 2048;

/// Rows are folded into this many dimensions, which keeps their distances to within a quarter.
const FOLDED: usize = 32;

/// The fewest rows of a group, and the most that its origin is taken from.
const MIN_GROUP: usize = 8;
const ORIGIN_ROWS: usize = 256;

/// A frame reaches this many times as far as its median row.
const REACH: f32 = 2.5;

/// A group gets a frame if its rows are this many times nearer to each other than to the origin
/// that they have, and nearer to each other than to their codes.
const TIGHTNESS: f32 = 3.0;

struct Learner<'a> {
    sample: &'a Sample,
    rows: Vec<usize>,
    folded: Vec<[f32; FOLDED]>,
    /// For each row, the median radius of the frame that holds it so far.
    radii: Vec<f32>,
    /// That of frame 0.
    radius: f32,
    frames: Vec<Frame>,
}

impl Frames {
    /// `error_of` gives the squared error of a point's code without frames.
    pub(super) fn learn(sample: &Sample, error_of: impl Fn(&[f32]) -> f32) -> Self {
        let (rows, origin) = (sample.spread(ROWS).collect::<Vec<_>>(), sample.medians());
        let measure = |&row: &usize| {
            yield_point();
            let point = sample.scaled_row(row);
            (squared_l2(&point, &origin).sqrt(), fold(&point, &origin))
        };
        let (distances, folded): (Vec<f32>, _) = rows.par_iter().map(measure).unzip();
        let frames = vec![Frame::unbounded(origin)];
        let Some(radius) = median_above_zero(&distances) else { return Self(frames) };
        let radii = vec![radius; rows.len()];
        let mut learner = Learner { sample, rows, folded, radii, radius, frames };
        learner.add_shells(&distances);
        learner.add_groups(error_of);
        learner.frames[1..].sort_by(|a, b| a.scale.total_cmp(&b.scale));
        Self(learner.frames)
    }
}

impl Learner<'_> {
    /// Rows far beyond the others get frames with the same origin, unless they are too few to
    /// bend the codebook. The search copes with those by their large errors.
    fn add_shells(&mut self, distances: &[f32]) {
        let mut inner = 2.0 * self.radius;
        while distances.iter().any(|&distance| distance > inner) && inner.is_finite() {
            let radii = [inner, REACH * inner];
            let is_member = |&at: &usize| distances[at] > radii[0] && distances[at] <= radii[1];
            let members: Vec<usize> = (0..distances.len()).filter(is_member).collect();
            let own: Vec<f32> = members.iter().map(|&at| distances[at]).collect();
            if let Some(radius) = median_above_zero(&own)
                && members.len() as f32 * (radius / self.radius).powi(2) * 32.0
                    >= distances.len() as f32
            {
                self.add(self.frames[0].origin.clone(), radius, radii, &members);
            }
            inner = radii[1];
        }
    }

    fn add_groups(&mut self, error_of: impl Fn(&[f32]) -> f32) {
        let probes: Vec<usize> =
            (0..self.rows.len()).step_by(self.rows.len().div_ceil(PROBES)).collect();
        let spacing = |distances: &mut Vec<f32>, &probe: &usize| {
            yield_point();
            distances.clear();
            // No frame tells copies apart.
            distances.extend(self.distances_from(probe).filter(|&distance| distance > 0.0));
            match distances.len() < MIN_GROUP {
                true => f32::INFINITY,
                false => *distances.select_nth_unstable_by(MIN_GROUP - 1, f32::total_cmp).1,
            }
        };
        let spacings: Vec<f32> = probes.par_iter().map_init(Vec::new, spacing).collect();
        for (probe, spacing) in probes.into_iter().zip(spacings) {
            let is_tight = |radius: f32| spacing < (radius / TIGHTNESS).powi(2);
            if !is_tight(self.radii[probe]) {
                continue;
            }
            let error = error_of(&self.sample.scaled_row(self.rows[probe]));
            let shrunk = (self.radii[probe] / self.radius).min(1.0).powi(2);
            if spacing < error * shrunk {
                while is_tight(self.radii[probe]) && self.add_group(probe) {}
            }
        }
    }

    /// Squared, and between folded rows.
    fn distances_from(&self, probe: usize) -> impl Iterator<Item = f32> {
        let own = &self.folded[probe];
        self.folded.iter().map(|other| crate::simd::squared_l2(own, other))
    }

    /// Makes a frame of the rows around `probe`, and tells whether that holds it.
    fn add_group(&mut self, probe: usize) -> bool {
        let before = self.radii[probe];
        let near = self.distances_from(probe).enumerate().filter(|&(at, distance)| {
            distance < (before / TIGHTNESS).powi(2) && self.radii[at] >= before
        });
        let near: Vec<usize> = near.map(|(at, _)| at).collect();
        if near.len() < MIN_GROUP || self.frames.len() == MAX_FRAMES {
            return false;
        }
        let point = |at: &usize| self.sample.scaled_row(self.rows[*at]);
        let some: Vec<_> =
            near.iter().step_by(near.len().div_ceil(ORIGIN_ROWS)).map(point).collect();
        let mean = |at: usize| {
            (some.iter().map(|point| f64::from(point[at])).sum::<f64>() / some.len() as f64) as f32
        };
        let origin: Vec<f32> = (0..some[0].len()).map(mean).collect();
        let distance = |at: &usize| squared_l2(&point(at), &origin).sqrt();
        let distances: Vec<f32> = near.par_iter().map(distance).collect();
        let radius = median_above_zero(&distances).filter(|&radius| 2.0 * radius < before);
        let Some(radius) = radius else { return false };
        let members = near.iter().zip(distances).filter(|it| it.1 <= REACH * radius);
        let members: Vec<usize> = members.map(|it| *it.0).collect();
        self.add(origin, radius, [0.0, REACH * radius], &members);
        self.radii[probe] < before
    }

    fn add(&mut self, origin: Vec<f32>, radius: f32, radii: [f32; 2], members: &[usize]) {
        let scale = (radius / self.radius).clamp(*SCALES.start(), *SCALES.end());
        self.frames.push(Frame { origin, scale, radii });
        members.iter().for_each(|&at| self.radii[at] = radius);
    }
}

/// Adds each dimension to one of a few, with a sign that is as good as random.
fn fold(point: &[f32], origin: &[f32]) -> [f32; FOLDED] {
    let mut folded = [0.0; FOLDED];
    for (at, (value, origin)) in point.iter().zip(origin).enumerate() {
        let hash = (at as u64 + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let is_negated = (hash ^ hash >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9) >> 63 == 1;
        folded[at % FOLDED] += if is_negated { origin - value } else { value - origin };
    }
    folded
}

fn median_above_zero(values: &[f32]) -> Option<f32> {
    let values: Vec<f32> = values.iter().copied().filter(|&value| value > 0.0).collect();
    (!values.is_empty()).then(|| quantile(values, 0.5))
}
