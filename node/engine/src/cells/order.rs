//! Puts a few points in a line so that near ones lie together, and so share pages.

use crate::quantize::Sketcher;
use crate::yielding::yield_point;

/// Longer runs are ordered in pieces, since the cost is quadratic.
const MAX_POINTS: usize = 512;

/// Reorders `labels` by the points that `code_of` gives for them.
pub(crate) fn sort_by_locality<'a, L: Copy>(
    sketcher: &Sketcher,
    labels: &mut [L],
    code_of: impl Fn(L) -> &'a [u8],
) {
    for labels in labels.chunks_mut(MAX_POINTS) {
        let mut sketches = Vec::new();
        labels.iter().for_each(|&label| sketcher.push(code_of(label), &mut sketches));
        let distance =
            |a, b| Sketcher::distance(sketcher.nth(&sketches, a), sketcher.nth(&sketches, b));
        let line: Vec<L> = line_up(labels.len(), distance).into_iter().map(|i| labels[i]).collect();
        labels.copy_from_slice(&line);
    }
}

/// The leaves of Ward's dendrogram, found by the nearest-neighbour chain. Two clusters are joined
/// by their nearest ends.
pub(super) fn line_up(count: usize, squared_distance: impl Fn(usize, usize) -> f32) -> Vec<usize> {
    let mut costs = vec![f32::INFINITY; count * count];
    for a in 0..count {
        yield_point();
        for b in 0..a {
            costs[a * count + b] = squared_distance(a, b);
            costs[b * count + a] = costs[a * count + b];
        }
    }
    let mut lines: Vec<Vec<usize>> = (0..count).map(|point| vec![point]).collect();
    let (mut alive, mut chain): (Vec<usize>, Vec<usize>) = ((0..count).collect(), Vec::new());
    while alive.len() > 1 {
        yield_point();
        let a = chain.pop().unwrap_or(alive[0]);
        let row = &costs[a * count..][..count];
        // On a tie the previous link wins, or the chain could run in a circle.
        let start = chain.last().copied().unwrap_or(alive[usize::from(alive[0] == a)]);
        let b = alive
            .iter()
            .fold(start, |best, &other| if row[other] < row[best] { other } else { best });
        if !chain.contains(&b) {
            chain.extend([a, b]);
            continue;
        }
        chain.retain(|&link| link != b);
        alive.retain(|&cluster| cluster != b);
        let (size_a, size_b, between) = (lines[a].len() as f32, lines[b].len() as f32, row[b]);
        for &other in alive.iter().filter(|&&other| other != a) {
            let size = lines[other].len() as f32;
            let joined = (size_a + size) * costs[a * count + other]
                + (size_b + size) * costs[b * count + other];
            costs[a * count + other] = (joined - size * between) / (size_a + size_b + size);
            costs[other * count + a] = costs[a * count + other];
        }
        let second = std::mem::take(&mut lines[b]);
        join(&mut lines[a], second, &squared_distance);
    }
    alive.pop().map_or_else(Vec::new, |last| lines.swap_remove(last))
}

fn join(first: &mut Vec<usize>, mut second: Vec<usize>, distance: impl Fn(usize, usize) -> f32) {
    let end = |line: &[usize], last: bool| line[if last { line.len() - 1 } else { 0 }];
    let turns = [(false, false), (false, true), (true, false), (true, true)];
    let gaps = turns.map(|turn| (distance(end(first, !turn.0), end(&second, turn.1)), turn));
    let (_, turn) =
        gaps.into_iter().fold(gaps[0], |best, gap| if gap.0 < best.0 { gap } else { best });
    if turn.0 {
        first.reverse();
    }
    if turn.1 {
        second.reverse();
    }
    first.append(&mut second);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn points_on_a_line_come_out_sorted_and_equal_points_all_come_out() {
        let places = [5.0, 90.0, 1.0, 40.0, 2.0, 93.0, 44.0f32];
        let line = line_up(7, |a, b| (places[a] - places[b]).powi(2));
        assert!(line == [2, 4, 0, 3, 6, 1, 5] || line == [5, 1, 6, 3, 0, 4, 2], "{line:?}");
        let mut equal = line_up(50, |_, _| 0.0);
        equal.sort_unstable();
        assert!(equal.into_iter().eq(0..50));
    }
}
