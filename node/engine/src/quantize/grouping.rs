//! Which dimensions share a code byte.
//!
//! A byte describes a group best if its dimensions are correlated, and the code is best if every
//! group holds as much information as the next.

use rayon::prelude::*;

use super::{Centroids, Sample};
use crate::distance::dot;

/// Above this the covariances cost too much, and neighbouring dimensions are grouped.
const MAX_DIMENSIONS: usize = 2048;
const ROWS: usize = 4096;

/// With fewer rows, a trial cannot tell two groupings apart.
const MIN_ROWS: usize = 2048;

/// The dimensions of each code byte.
pub(super) type Groups = Vec<Vec<u16>>;

/// The better, in a trial, of neighbouring dimensions and correlated ones.
pub(super) fn choose(sample: &Sample, code_bytes: usize) -> Groups {
    let dimension = sample.space.dimension;
    let bound = |group: usize| (group * dimension / code_bytes) as u16;
    let neighbouring: Groups =
        (0..code_bytes).map(|group| (bound(group)..bound(group + 1)).collect()).collect();
    if dimension > MAX_DIMENSIONS || dimension == code_bytes || sample.len() < MIN_ROWS {
        return neighbouring;
    }
    let rows = sample.spread(ROWS.min((2 << 20) / dimension));
    let centred = |at: usize| {
        let mut column: Vec<f32> = rows.clone().map(|row| sample.scaled(row, at)).collect();
        let mean = column.iter().sum::<f32>() / column.len() as f32;
        column.iter_mut().for_each(|value| *value -= mean);
        column
    };
    let columns: Vec<Vec<f32>> = (0..dimension).into_par_iter().map(centred).collect();
    let correlated = grow(&columns, code_bytes);
    if trial(&columns, &correlated) < trial(&columns, &neighbouring) {
        correlated
    } else {
        neighbouring
    }
}

/// The error of a short training with few centroids.
fn trial(columns: &[Vec<f32>], groups: &Groups) -> f32 {
    let error = |group: &Vec<u16>| {
        let row = |row: usize| group.iter().map(move |&at| columns[usize::from(at)][row]);
        let points: Vec<f32> = (0..columns[0].len()).flat_map(row).collect();
        let centroids = Centroids::train(&points, group.len(), 128, 3, 0);
        points.chunks(group.len()).map(|point| centroids.nearest(point).1).sum()
    };
    groups.par_iter().map(error).collect::<Vec<f32>>().iter().sum()
}

/// A group, and what its members leave unexplained of every dimension, by Cholesky's method.
struct Growing {
    members: Vec<u16>,
    factors: Vec<Vec<f32>>,
    unexplained: Vec<f32>,
    information: f32,
}

impl Growing {
    /// `floor` is the variance that the code will leave anyway.
    fn add(&mut self, member: usize, columns: &[Vec<f32>], floor: f32) {
        let variance = self.unexplained[member].max(0.0) + floor;
        let mut factor: Vec<f32> =
            columns.iter().map(|column| dot(column, &columns[member])).collect();
        for earlier in &self.factors {
            factor.iter_mut().zip(earlier).for_each(|(value, of)| *value -= of * earlier[member]);
        }
        for (value, unexplained) in factor.iter_mut().zip(&mut self.unexplained) {
            *value /= variance.sqrt();
            *unexplained -= *value * *value;
        }
        self.members.push(member as u16);
        self.factors.push(factor);
        self.information += (variance / floor).log2();
    }
}

/// The group with the least information takes the dimension that it explains best, until none is
/// left. Each starts from the dimension that the groups before it explain least.
fn grow(columns: &[Vec<f32>], count: usize) -> Groups {
    let variances: Vec<f32> = columns.iter().map(|column| dot(column, column)).collect();
    let floor =
        (variances.iter().sum::<f32>() / columns.len() as f32 / 16.0).max(f32::MIN_POSITIVE);
    let mut free: Vec<usize> = (0..columns.len()).collect();
    let take_best = |free: &mut Vec<usize>, worth: &dyn Fn(usize) -> f32| {
        let best = (0..free.len()).max_by(|&a, &b| worth(free[a]).total_cmp(&worth(free[b])));
        best.map(|best| free.swap_remove(best))
    };
    let mut groups: Vec<Growing> = Vec::new();
    for _ in 0..count {
        let unexplained = |at: usize| {
            groups.iter().fold(variances[at], |least, group| least.min(group.unexplained[at]))
        };
        let seed = take_best(&mut free, &unexplained);
        let mut group = Growing {
            members: Vec::new(),
            factors: Vec::new(),
            unexplained: variances.clone(),
            information: 0.0,
        };
        seed.into_iter().for_each(|seed| group.add(seed, columns, floor));
        groups.push(group);
    }
    while let Some(group) = groups.iter_mut().min_by(|a, b| a.information.total_cmp(&b.information))
    {
        let saved = |at: usize| (variances[at] + floor) / (group.unexplained[at].max(0.0) + floor);
        let Some(member) = take_best(&mut free, &saved) else { break };
        group.add(member, columns, floor);
    }
    groups.iter_mut().for_each(|group| group.members.sort_unstable());
    groups.into_iter().map(|group| group.members).collect()
}
