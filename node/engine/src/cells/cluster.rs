//! Groups points into cells, from their codes alone.
//!
//! A tree of small k-means runs makes the cells and puts them in locality order. Lloyd's rounds
//! among each cell's nearest cells then undo the tree's early mistakes.

use dvs_shared::Result;
use rayon::prelude::*;

use super::order::{line_up, sort_by_locality};
use super::{CELL_POINTS, Cells, Router};
use crate::distance::squared_l2;
use crate::job::Phase;
use crate::quantize::{Centroids, Codebook, Distances, FrameNo, Sketcher, Table};
use crate::simd::CodeRows;

const MAX_BRANCHES: usize = 64;
const SAMPLE_A_BRANCH: usize = 64;
const TREE_ROUNDS: usize = 8;
const LLOYD_ROUNDS: usize = 6;

/// How many cells a point may move to in one of Lloyd's rounds.
const NEAR_CELLS: usize = 128;

/// Points, known by their row among `codes`.
#[derive(Clone, Copy)]
pub(crate) struct Points<'a> {
    pub codes: CodeRows<'a>,
    pub codebook: &'a Codebook,
    pub sketcher: &'a Sketcher,
}

pub(crate) struct Clustering {
    pub cells: Cells,
    /// Every row, in the order of the slots that they are to take.
    pub rows: Vec<u32>,
    /// The points in each cell.
    pub sizes: Vec<u32>,
}

/// `rows`, cut into consecutive runs of `sizes`.
fn runs<'a>(mut rows: &'a mut [u32], sizes: &[u32]) -> Vec<&'a mut [u32]> {
    sizes.iter().filter_map(|&size| rows.split_off_mut(..size as usize)).collect()
}

/// Sorts `rows` by their `labels`, which are below `count`, and gives the non-empty runs' sizes.
fn sort_by_label(rows: &mut [u32], labels: &[u32], count: usize) -> Vec<u32> {
    let mut sizes = vec![0u32; count];
    labels.iter().for_each(|&label| sizes[label as usize] += 1);
    let starts = sizes.iter().scan(0, |end, size| Some(std::mem::replace(end, *end + size)));
    let (mut next, unsorted): (Vec<u32>, _) = (starts.collect(), rows.to_vec());
    for (row, &label) in unsorted.into_iter().zip(labels) {
        rows[next[label as usize] as usize] = row;
        next[label as usize] += 1;
    }
    sizes.retain(|&size| size > 0);
    sizes
}

impl Points<'_> {
    /// Clusters `rows`, which hold the points of each frame in turn, as many as `frame_sizes` says.
    pub fn cluster(
        self,
        mut rows: Vec<u32>,
        frame_sizes: &[u32],
        phase: Phase,
    ) -> Result<Clustering> {
        let (mut cells, mut sizes) =
            (Cells::new(self.codes.code_bytes, frame_sizes.len()), Vec::new());
        let (total, mut done) = (rows.len(), 0);
        for (rows, frame) in runs(&mut rows, frame_sizes).into_iter().zip(0..) {
            let phase = phase.part(done..done + rows.len(), total);
            let own_sizes = self.cluster_frame(rows, phase)?;
            let members = runs(rows, &own_sizes).into_par_iter();
            let centres: Vec<u8> = members.flat_map_iter(|run| self.centre(run)).collect();
            cells.extend(FrameNo(frame), &centres, self.codebook, self.sketcher);
            sizes.extend(own_sizes);
            done += rows.len();
        }
        Ok(Clustering { cells, rows, sizes })
    }

    /// Reorders `rows` by cell, and gives the cells' sizes. Without rows, there is one empty cell
    /// for the points that come later.
    fn cluster_frame(self, rows: &mut [u32], phase: Phase) -> Result<Vec<u32>> {
        let mut sizes = self.split(rows);
        for round in 0..if sizes.len() > 1 { LLOYD_ROUNDS } else { 0 } {
            phase.reached(round + 1, LLOYD_ROUNDS + 2)?;
            sizes = self.move_to_nearest(rows, &sizes);
        }
        let divide = |run: &mut [u32]| match run.len() > 3 * CELL_POINTS {
            true => self.split(run),
            false => vec![run.len() as u32],
        };
        let sizes: Vec<u32> = runs(rows, &sizes).into_par_iter().flat_map_iter(divide).collect();
        phase.reached(LLOYD_ROUNDS + 1, LLOYD_ROUNDS + 2)?;
        let code_of = |row| self.codes.code(row);
        runs(rows, &sizes)
            .into_par_iter()
            .for_each(|run| sort_by_locality(self.sketcher, run, code_of));
        Ok(sizes)
    }

    /// Reorders `rows` into runs of about a cell each, and gives the runs' sizes.
    pub fn split(self, rows: &mut [u32]) -> Vec<u32> {
        let cells = (rows.len() as f64 / CELL_POINTS as f64).round();
        if cells < 2.0 {
            return vec![rows.len() as u32];
        }
        let levels = cells.log(MAX_BRANCHES as f64).ceil().max(1.0);
        let branches = (cells.powf(levels.recip()).round() as usize).clamp(2, MAX_BRANCHES);
        let mut sizes = self.branch(rows, branches);
        // Identical points never part by distance, so a branch that takes nearly all is halved.
        if let Some(giant) = sizes.iter().position(|&size| size as usize > rows.len() / 10 * 9) {
            let half = sizes[giant] / 2;
            sizes[giant] -= half;
            sizes.insert(giant, half);
        }
        runs(rows, &sizes).into_par_iter().flat_map_iter(|run| self.split(run)).collect()
    }

    /// The code of the mean of `rows`.
    pub fn centre(self, rows: &[u32]) -> Vec<u8> {
        self.encode(&self.mean(rows))
    }

    fn encode(self, mean: &[f32]) -> Vec<u8> {
        let mut code = vec![0; self.codes.code_bytes];
        self.codebook.encode(&self.sketcher.project(mean), &mut code);
        code
    }

    /// Calls `each` with the sketch of every row.
    fn for_each(self, rows: impl Iterator<Item = u32>, mut each: impl FnMut(&[f32])) {
        let (mut sketch, mut point) = (Vec::new(), Vec::new());
        for row in rows {
            sketch.clear();
            self.sketcher.push(self.codes.code(row), &mut sketch);
            point.clear();
            point.extend(sketch.iter().map(|&value| f32::from(value)));
            each(&point);
        }
    }

    fn mean(self, rows: &[u32]) -> Vec<f32> {
        let mut sums = vec![0.0; self.sketcher.dimension()];
        self.for_each(rows.iter().copied(), |point| {
            sums.iter_mut().zip(point).for_each(|(sum, value)| *sum += value);
        });
        sums.iter_mut().for_each(|sum| *sum /= rows.len().max(1) as f32);
        sums
    }

    /// The number of the nearest of `centroids` for each row, translated by `names`.
    fn label(self, rows: &[u32], centroids: &Centroids, names: &[u32], labels: &mut [u32]) {
        let mut labels = labels.iter_mut();
        self.for_each(rows.iter().copied(), |point| {
            if let Some(label) = labels.next() {
                *label = names[centroids.nearest(point).0];
            }
        });
    }

    /// One level of the tree.
    fn branch(self, rows: &mut [u32], branches: usize) -> Vec<u32> {
        let (dimension, mut sample) = (self.sketcher.dimension(), Vec::new());
        let step = (rows.len() / (branches * SAMPLE_A_BRANCH)).max(1);
        self.for_each(rows.iter().step_by(step).copied(), |point| sample.extend(point));
        let centroids = Centroids::train(&sample, dimension, branches, TREE_ROUNDS, rows[0].into());
        drop(sample);

        let centres: Vec<Vec<f32>> = (0..branches).map(|i| centroids.get(i).collect()).collect();
        let mut places = vec![0; branches];
        let line = line_up(branches, |a, b| squared_l2(&centres[a], &centres[b]));
        line.into_iter().zip(0..).for_each(|(branch, place)| places[branch] = place);
        let mut labels = vec![0; rows.len()];
        let pieces = rows.par_chunks(1024).zip(labels.par_chunks_mut(1024));
        pieces.for_each(|(rows, labels)| self.label(rows, &centroids, &places, labels));
        sort_by_label(rows, &labels, branches)
    }

    /// One of Lloyd's rounds.
    fn move_to_nearest(self, rows: &mut [u32], sizes: &[u32]) -> Vec<u32> {
        let mut labels = vec![0; rows.len()];
        let members = runs(rows, sizes);
        let means: Vec<Vec<f32>> = members.par_iter().map(|run| self.mean(run)).collect();
        let centres: Vec<u8> = means.par_iter().flat_map_iter(|mean| self.encode(mean)).collect();
        let cells = Cells::for_routing(&centres, NEAR_CELLS, self.codebook, self.sketcher);

        type Scratch = (Distances, Table, Router);
        let work = members.par_iter().zip(runs(&mut labels, sizes)).enumerate();
        work.for_each_init(
            Scratch::default,
            |(distances, table, router), (cell, (rows, labels))| {
                self.codebook.measure(&self.sketcher.project(&means[cell]), distances);
                table.fill(distances, None);
                let others = cells.nearest(FrameNo(0), (distances, table), NEAR_CELLS, router);
                let others = others.iter().map(|entry| entry.label());
                // Its own cell is first, so that a point stays on a tie.
                let mut near = vec![cell as u32];
                near.extend(others.filter(|&other| other as usize != cell).take(NEAR_CELLS - 1));
                let mut centroids = Centroids::new(self.sketcher.dimension(), near.len());
                for (i, &other) in near.iter().enumerate() {
                    centroids.set(i, means[other as usize].iter().copied());
                }
                self.label(rows, &centroids, &near, labels);
            },
        );
        sort_by_label(rows, &labels, sizes.len())
    }
}
