//! Chooses which candidates of one query the shards should read, as one index would among its own.

use std::collections::HashSet;
use std::ops::Range;

use dvs_shared::chances::{
    Correction, DECODES_A_READ, DEFAULT_RECALL, Errors, chance_below, least_gain, spreads_for,
};
use dvs_shared::{Candidate, Finding, Hit, Picks, SearchParams, largest_share};

/// Near points seldom share a page when they lie in many shards, so fewer are decoded for free. To
/// make up for it the least gain falls with this power of the shards, up to so many.
const GAIN_FALL: f32 = 0.55;
const SCATTERED_SHARDS: u32 = 16;

/// The share of the hits that stays unread is about a quarter of the least gain. So with this gain
/// for each share that may be missed, half is left to the scans.
const GAIN_A_MISS: f32 = 2.0;

/// No one query may expect to miss a greater share than this many times the least gain, or this.
const MISSED_A_GAIN: f32 = 2.0;
const MAX_MISSED: f32 = 0.25;

/// What the queries of one search may leave unread.
#[derive(Clone, Copy)]
pub(super) struct Tolerance {
    k: usize,
    /// A page is read if it is expected to add this many points to the answer.
    least_gain: f32,
    /// Pages of less gain are read too, while the unread are expected to hold more than this many.
    most_missed: f32,
    /// A shard sized its shortlist for no more hits than this.
    largest_share: usize,
}

impl Tolerance {
    /// `list` is the longest that a shard took.
    pub fn new(params: &SearchParams, list: f32) -> Self {
        let k = params.k as usize;
        let mut gain =
            least_gain(list, k) * (params.shards.min(SCATTERED_SHARDS) as f32).powf(-GAIN_FALL);
        // A shard measured its list among its own points. Among those of all shards the gaps are
        // smaller, and the same codes tell less.
        if params.list.is_none() {
            gain = gain.min(GAIN_A_MISS * (1.0 - params.recall().unwrap_or(DEFAULT_RECALL)));
        }
        Self {
            k,
            least_gain: gain,
            most_missed: (MISSED_A_GAIN * gain).min(MAX_MISSED) * k as f32,
            largest_share: largest_share(params.k, params.shards),
        }
    }
}

struct Entry {
    candidate: Candidate,
    exact: Option<f32>,
    /// Of being in the answer, while it is unread. Infinite for a candidate that must be read.
    chance: f32,
}

impl Entry {
    fn guess(&self, corrections: [Correction; 2]) -> (f32, f32) {
        let Candidate { estimate, spread, is_untypical, .. } = self.candidate;
        corrections[usize::from(is_untypical)].apply((estimate, spread))
    }
}

/// One shard's candidates.
struct Shortlist {
    shard: usize,
    entries: Range<usize>,
    /// The entries that were last asked for.
    picked: Vec<usize>,
}

pub(super) struct Selection {
    tolerance: Tolerance,
    entries: Vec<Entry>,
    /// By shard. One that gave no candidates has none.
    shortlists: Vec<Shortlist>,
    /// The shards whose candidates can no longer be read.
    lost: Vec<usize>,
    /// Each with its shard.
    hits: Vec<(Hit, usize)>,
    /// Of the typical candidates, and of the others.
    errors: [Errors; 2],
    has_picked: bool,
    /// Whether the chances follow from all that is known.
    is_weighed: bool,
    was_searched_again: bool,
}

impl Selection {
    pub fn new(tolerance: Tolerance) -> Self {
        let (entries, shortlists, lost, hits, errors) = Default::default();
        let [has_picked, is_weighed, was_searched_again] = [false; 3];
        Self {
            tolerance,
            entries,
            shortlists,
            lost,
            hits,
            errors,
            has_picked,
            is_weighed,
            was_searched_again,
        }
    }

    /// Shards come in their order.
    pub fn add_shortlist(&mut self, shard: usize, Finding { answer, candidates, .. }: Finding) {
        self.hits.extend(answer.hits.into_iter().map(|hit| (hit, shard)));
        if !candidates.is_empty() {
            let first = self.entries.len();
            let entry = |candidate| Entry { candidate, exact: None, chance: 0.0 };
            self.entries.extend(candidates.into_iter().map(entry));
            let entries = first..self.entries.len();
            self.shortlists.push(Shortlist { shard, entries, picked: Vec::new() });
        }
    }

    /// Takes a shard's answer to its last picks.
    pub fn add_reranked(&mut self, shard: usize, Finding { answer, picked, .. }: Finding) {
        let Ok(own) = self.shortlist_of(shard) else { return };
        for (hit, place) in answer.hits.into_iter().zip(picked) {
            let Some(&at) = self.shortlists[own].picked.get(place as usize) else { continue };
            let Entry { candidate, exact, chance } = &mut self.entries[at];
            let errors = &mut self.errors[usize::from(candidate.is_untypical)];
            errors.add((candidate.estimate, candidate.spread), hit.distance);
            (*exact, *chance) = (Some(hit.distance), 0.0);
            self.hits.push((hit, shard));
        }
        self.is_weighed = false;
    }

    /// Takes the hits of a shard that was [doubtful](Self::doubtful_shards).
    pub fn add_searched(&mut self, shard: usize, hits: Vec<Hit>) {
        self.hits.extend(hits.into_iter().map(|hit| (hit, shard)));
        self.was_searched_again = true;
    }

    /// Gives up a shard's unread candidates.
    pub fn lose(&mut self, shard: usize) {
        if let Ok(own) = self.shortlist_of(shard) {
            self.shortlists.remove(own);
            self.lost.push(shard);
            self.is_weighed = false;
        }
    }

    fn shortlist_of(&self, shard: usize) -> Result<usize, usize> {
        self.shortlists.binary_search_by_key(&shard, |it| it.shard)
    }

    fn unread(&self) -> impl Iterator<Item = &Entry> {
        let entries = self.shortlists.iter().flat_map(|it| &self.entries[it.entries.clone()]);
        entries.filter(|entry| entry.exact.is_none())
    }

    /// The k-th exact distance, as of the last weighing.
    pub fn bound(&self) -> f32 {
        self.hits.get(self.tolerance.k - 1).map_or(f32::INFINITY, |(hit, _)| hit.distance)
    }

    fn weigh(&mut self) {
        if std::mem::replace(&mut self.is_weighed, true) {
            return;
        }
        let Tolerance { k, least_gain, most_missed, .. } = self.tolerance;
        self.hits.sort_unstable_by(|a, b| a.0.order(&b.0));
        self.hits.truncate(k + 1);
        let corrections = self.errors.map(Errors::correction);
        let mut distances = Vec::with_capacity(self.hits.len() + self.entries.len());
        distances.extend(self.hits.iter().map(|(hit, _)| hit.distance));
        self.unread().for_each(|entry| distances.push(entry.guess(corrections).0));
        // The line between being in and out lies between the k-th and the next.
        let (mut certain, mut bar) = (f32::INFINITY, f32::INFINITY);
        if distances.len() > k {
            let (best, next, _) = distances.select_nth_unstable_by(k, f32::total_cmp);
            certain = best.iter().copied().fold(f32::MIN, f32::max);
            bar = certain.midpoint(*next);
        }
        // A smaller chance is not worth a decode, nor would it add up.
        let least_chance = least_gain.min(2.0 * most_missed / distances.len() as f32);
        let hopeless = spreads_for(least_chance / DECODES_A_READ);
        for shortlist in &self.shortlists {
            for entry in &mut self.entries[shortlist.entries.clone()] {
                let guess @ (distance, spread) = entry.guess(corrections);
                entry.chance = match entry.exact {
                    Some(_) => 0.0,
                    None if distance <= certain || entry.candidate.must_be_read => f32::INFINITY,
                    None if distance - bar > hopeless * spread => 0.0,
                    // `max` drops what is not a number.
                    None => chance_below(bar, guess).max(0.0),
                };
            }
        }
    }

    /// The hits that the unread candidates are expected to hold.
    fn missed(&self) -> f32 {
        self.unread().map(|entry| entry.chance.min(1.0)).sum()
    }

    /// What each shard should read next. With nothing, the shortlists have no more to give.
    pub fn pick(&mut self) -> Vec<(usize, Picks)> {
        if self.is_weighed {
            return Vec::new();
        }
        self.weigh();
        let Tolerance { k, mut least_gain, most_missed, .. } = self.tolerance;
        let is_again = std::mem::replace(&mut self.has_picked, true);
        if is_again && self.hits.len() >= k && self.missed() <= most_missed {
            return Vec::new();
        }
        // The least likely are left out, as far as their chances may add up.
        let mut chances: Vec<f32> =
            self.unread().map(|entry| entry.chance).filter(|&chance| chance > 0.0).collect();
        chances.sort_unstable_by(f32::total_cmp);
        let mut missed = 0.0;
        let first_read = chances.into_iter().find(|chance| {
            missed += chance;
            missed > most_missed
        });
        least_gain = least_gain.min(first_read.unwrap_or(f32::INFINITY));

        let mut all = Vec::new();
        for Shortlist { shard, entries, picked } in &mut self.shortlists {
            let chance = |at: &usize| self.entries[*at].chance;
            let wanted = entries.clone().filter(|at| chance(at) > least_gain / DECODES_A_READ);
            // Only the shard knows which of them share a page.
            if wanted.clone().map(|at| chance(&at)).sum::<f32>() >= least_gain {
                *picked = wanted.collect();
                let slots = picked.iter().map(|at| (self.entries[*at].candidate.slot, chance(at)));
                all.push((*shard, Picks { slots: slots.collect(), least_gain }));
            }
        }
        all
    }

    /// The shards that may hold more of the answer than their shortlists have shown.
    pub fn doubtful_shards(&mut self) -> Vec<usize> {
        self.weigh();
        let Tolerance { k, most_missed, largest_share, .. } = self.tolerance;
        let (bound, corrections) = (self.bound(), self.errors.map(Errors::correction));
        let is_unfinished = self.hits.len() < k || self.missed() > most_missed;
        let risk = |entry: &Entry| {
            // The last candidates stand for those that found no room.
            let unlisted = match entry.exact {
                _ if !entry.candidate.is_marginal => 0.0,
                // Such a code says little, so what came of it counts.
                Some(exact) if entry.candidate.is_untypical => f32::from(exact <= bound),
                None if entry.chance == 0.0 => 0.0,
                _ => chance_below(bound, entry.guess(corrections)).max(0.0),
            };
            unlisted + if is_unfinished { entry.chance.min(1.0) } else { 0.0 }
        };
        let risk = |it: &Shortlist| self.entries[it.entries.clone()].iter().map(risk).sum();
        let mut risks: Vec<(f32, usize)> =
            self.shortlists.iter().map(|it| (risk(it), it.shard)).collect();
        let mut shares = vec![0; risks.len()];
        for own in self.hits.iter().take(k).filter_map(|hit| self.shortlist_of(hit.1).ok()) {
            shares[own] += 1;
            if shares[own] > largest_share {
                risks[own].0 = f32::INFINITY;
            }
        }
        risks.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        let mut allowed = if self.hits.len() < k { 0.0 } else { most_missed / 2.0 };
        let doubtful = risks.into_iter().skip_while(|(risk, _)| {
            allowed -= risk;
            allowed >= 0.0
        });
        doubtful.map(|(_, shard)| shard).chain(self.lost.iter().copied()).collect()
    }

    /// Best first.
    pub fn into_hits(self) -> Vec<Hit> {
        let mut hits: Vec<_> = self.hits.into_iter().map(|(hit, _)| hit).collect();
        hits.sort_by(Hit::order);
        if self.was_searched_again {
            // A point that was written in between may have two distances.
            let mut seen = HashSet::new();
            hits.retain(|hit| seen.insert(hit.id));
        }
        hits.truncate(self.tolerance.k);
        hits
    }
}

#[cfg(test)]
mod tests {
    use dvs_shared::Answer;

    use super::*;

    /// For two hits of eight shards. Each shard lists these estimates, and its last is marginal.
    fn selection(spread: f32, shortlists: &[&[f32]]) -> Selection {
        let mut selection =
            Selection::new(Tolerance::new(&SearchParams::top(2).with_shards(8), 32.0));
        for (shard, estimates) in shortlists.iter().enumerate() {
            let candidate = |(slot, &estimate): (usize, &f32)| Candidate {
                slot: slot as u32,
                estimate,
                spread,
                is_untypical: false,
                is_marginal: slot + 1 == estimates.len(),
                must_be_read: false,
            };
            let candidates = estimates.iter().enumerate().map(candidate).collect();
            selection.add_shortlist(shard, Finding { candidates, ..Finding::default() });
        }
        selection
    }

    /// Takes one round, in which `exact` gives a shard's distance for a slot. Gives what was read.
    fn read(selection: &mut Selection, exact: impl Fn(usize, usize) -> f32) -> Vec<(usize, u32)> {
        let mut read = Vec::new();
        for (shard, Picks { slots, .. }) in selection.pick() {
            read.extend(slots.iter().map(|&(slot, _)| (shard, slot)));
            let hit = |&(slot, _): &(u32, f32)| Hit {
                id: (10 * shard as u64 + u64::from(slot)).into(),
                distance: exact(shard, slot as usize),
            };
            let answer = Answer { hits: slots.iter().map(hit).collect(), ..Answer::default() };
            let picked = (0..slots.len() as u32).collect();
            selection.add_reranked(shard, Finding { answer, picked, ..Finding::default() });
        }
        read
    }

    const SHORTLISTS: &[&[f32]] = &[&[1.0, 50.0], &[9.0, 60.0], &[2.0, 70.0]];

    #[test]
    fn sharp_estimates_read_only_the_answer_and_a_wrong_one_takes_another_round() {
        let mut right = selection(0.1, SHORTLISTS);
        assert_eq!(read(&mut right, |shard, slot| SHORTLISTS[shard][slot]), [(0, 0), (2, 0)]);
        assert!(right.pick().is_empty() && right.doubtful_shards().is_empty());

        let (mut wrong, exact) =
            (selection(0.1, SHORTLISTS), |shard: usize, _| [1.0, 9.0, 20.0][shard]);
        assert_eq!(read(&mut wrong, exact), [(0, 0), (2, 0)]);
        assert_eq!(read(&mut wrong, exact), [(1, 0)]);
        assert!(wrong.into_hits().iter().map(|hit| hit.distance).eq([1.0, 9.0]));
    }

    #[test]
    fn a_shard_whose_last_candidate_may_count_is_searched_again() {
        let shortlists: &[&[f32]] = &[&[1.0, 50.0], &[2.0, 2.1]];
        let mut selection = selection(0.5, shortlists);
        read(&mut selection, |shard, slot| shortlists[shard][slot]);
        assert_eq!((selection.doubtful_shards(), selection.bound()), (vec![1], 2.0));
    }

    #[test]
    fn a_lost_shard_is_searched_again_and_none_of_its_points_comes_twice() {
        let mut selection = selection(0.1, SHORTLISTS);
        read(&mut selection, |shard, slot| SHORTLISTS[shard][slot]);
        selection.lose(0);
        assert_eq!(selection.doubtful_shards(), [0]);
        selection.add_searched(0, vec![Hit { id: 0.into(), distance: 0.5 }]);
        assert!(selection.into_hits().iter().map(|hit| hit.id).eq([0.into(), 20.into()]));
    }
}
