//! Makes one list of several.

use std::collections::HashMap;

use dvs_shared::PointId;

use super::Ranked;

/// See [`Ranking::Rrf`](dvs_shared::Ranking::Rrf).
pub(super) fn by_rank(
    lists: &[Vec<Ranked>],
    k: u32,
    weights: &[f32],
    threshold: Option<f32>,
) -> Vec<Ranked> {
    let terms = lists.iter().enumerate().map(|(at, list)| {
        let weight = f64::from(weights.get(at).copied().unwrap_or(1.0));
        let term = |rank: usize| ((rank + 1) as f64 / weight + f64::from(k) - 1.0).recip();
        (0..list.len()).map(|rank| if weight > 0.0 { term(rank) } else { 0.0 }).collect()
    });
    sum(lists, terms, threshold)
}

/// See [`Ranking::Dbsf`](dvs_shared::Ranking::Dbsf).
pub(super) fn by_score(lists: &[Vec<Ranked>], threshold: Option<f32>) -> Vec<Ranked> {
    let terms = lists.iter().map(|list| {
        let (scores, count) = (|| list.iter().map(|it| f64::from(it.score)), list.len() as f64);
        let mean = scores().sum::<f64>() / count;
        let deviation =
            (scores().map(|it| (it - mean).powi(2)).sum::<f64>() / (count - 1.0)).sqrt();
        let scaled = |score| if deviation > 0.0 { (score - mean) / (6.0 * deviation) } else { 0.0 };
        scores().map(|score| 0.5 + scaled(score)).collect()
    });
    sum(lists, terms, threshold)
}

fn sum(
    lists: &[Vec<Ranked>],
    terms: impl Iterator<Item = Vec<f64>>,
    threshold: Option<f32>,
) -> Vec<Ranked> {
    let mut sums = HashMap::<_, f64>::new();
    for (list, terms) in lists.iter().zip(terms) {
        list.iter().zip(terms).for_each(|(it, term)| *sums.entry(it.id).or_default() += term);
    }
    best_first(sums.into_iter().map(|(id, sum)| (id, (sum as f32).min(f32::MAX))), threshold)
}

/// The points whose scores reach `threshold`, highest first.
pub(super) fn best_first(
    scores: impl Iterator<Item = (PointId, f32)>,
    threshold: Option<f32>,
) -> Vec<Ranked> {
    let passing = scores.filter(|(_, score)| threshold.is_none_or(|bar| *score >= bar));
    let mut fused: Vec<_> = passing
        .map(|(id, score)| Ranked { id, score, distance: -score, order_value: None })
        .collect();
    fused.sort_unstable_by(|a, b| b.score.total_cmp(&a.score).then(a.id.cmp(&b.id)));
    fused
}

#[cfg(test)]
mod tests {
    use super::*;

    fn list(scores: &[(u64, f32)]) -> Vec<Ranked> {
        scores
            .iter()
            .map(|&(id, score)| Ranked { score, ..Ranked::unscored(id.into(), None) })
            .collect()
    }

    fn shown(fused: Vec<Ranked>) -> String {
        fused.iter().map(|it| format!("{}={:.3} ", it.id, it.score)).collect()
    }

    #[test]
    fn ranks_count_from_zero_and_equal_sums_go_by_id() {
        let lists = [list(&[(9, 5.0), (4, 1.0)]), list(&[(7, 0.2), (4, 0.1)]), Vec::new()];
        assert_eq!(shown(by_rank(&lists, 2, &[], None)), "4=0.667 7=0.500 9=0.500 ");
        assert_eq!(shown(by_rank(&lists, 2, &[3.0, 0.0, 1.0], Some(0.6))), "9=0.750 4=0.600 ");
    }

    #[test]
    fn a_list_without_spread_gives_each_point_a_half() {
        let lists =
            [list(&[(1, 3.0), (2, 2.0), (3, 1.0)]), list(&[(3, 8.0)]), list(&[(4, 1.0), (5, 1.0)])];
        assert_eq!(shown(by_score(&lists, None)), "3=0.833 1=0.667 2=0.500 4=0.500 5=0.500 ");
    }
}
