//! Tabled asymmetric numeral systems (tANS), with a table for each class of symbol.
//!
//! Unlike Huffman's code it can spend far less than a bit on a symbol that its class all but
//! fixes. Symbols take turns among several states, so that the decoder's table lookups overlap.
//!
//! The tables are small on purpose. Twice the classes and twice the states save about 1% of the
//! bytes, but no longer stay in the CPU's cache beside the codes that a search scans.
//!
//! ```text
//! each state, 9 bits | each symbol's bits, in order | padding to a byte | escaped symbols
//! ```
//!
//! A symbol too rare for its class's table is coded as an escape, and stored at the end in one
//! byte, or in two if the alphabet is larger than 256.

use super::bits::{BitReader, BitWriter, low_bits};
use super::bytes::{Fields, Put};
use crate::simd::Isa;

const STATE_BITS: u32 = 9;
const STATES: usize = 1 << STATE_BITS;

/// Symbols are below this, and the escape is this.
const ESCAPE: u16 = 1 << 12;

/// The number of classes. A class outside it is taken modulo it.
pub(crate) const CLASSES: usize = 32;

/// For each class, its `(symbol, states)` in the order of the symbols. The states sum to 512, and
/// the last symbol is the escape.
#[derive(Clone)]
pub(crate) struct Shares {
    alphabet: usize,
    classes: Vec<Vec<(u16, u16)>>,
}

impl Shares {
    /// `counts` has a row of `alphabet` counts for each class.
    pub fn train(counts: &[u32], alphabet: usize) -> Self {
        assert!(alphabet <= usize::from(ESCAPE) && counts.len() == CLASSES * alphabet);
        Self { alphabet, classes: counts.chunks(alphabet).map(apportion).collect() }
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        for shares in &self.classes {
            let mut next = 0;
            for &(symbol, states) in shares {
                out.put_varint((symbol - next).into());
                out.put_varint(states.into());
                next = symbol + 1;
            }
        }
    }

    pub fn read(fields: &mut Fields, alphabet: usize) -> Option<Self> {
        let mut class = || {
            let (mut shares, mut next, mut left) = (Vec::new(), 0u16, STATES as u16);
            while next <= ESCAPE {
                let symbol = next.checked_add(fields.varint()?)?;
                let states: u16 = fields.varint().filter(|&states| states > 0)?;
                (usize::from(symbol) < alphabet || symbol == ESCAPE).then_some(())?;
                (next, left) = (symbol + 1, left.checked_sub(states)?);
                shares.push((symbol, states));
            }
            (left == 0).then_some(shares)
        };
        Some(Self { alphabet, classes: (0..CLASSES).map(|_| class()).collect::<Option<_>>()? })
    }
}

/// Shares the states out so that the coded size is least.
fn apportion(counts: &[u32]) -> Vec<(u16, u16)> {
    let total: u64 = counts.iter().map(|&count| u64::from(count)).sum();
    let mut kept = Vec::new();
    let mut escaped = 1;
    for (symbol, &count) in counts.iter().enumerate() {
        // A symbol earns a state at a third of one state's probability.
        match count > 1 && u64::from(count) * 3 * STATES as u64 >= total && kept.len() < STATES / 2
        {
            true => kept.push((symbol as u16, u64::from(count))),
            false => escaped += u64::from(count),
        }
    }
    kept.push((ESCAPE, escaped));
    let mut shares: Vec<_> = kept.iter().map(|&(symbol, _)| (symbol, 1u16)).collect();
    // The next state goes where count × log((s + 1) / s), about count / (s + ½), is greatest.
    let gain = |i: usize, states: u16| ((kept[i].1 << 20) / (2 * u64::from(states) + 1), i);
    let mut gains: std::collections::BinaryHeap<_> = (0..kept.len()).map(|i| gain(i, 1)).collect();
    for _ in kept.len()..STATES {
        if let Some(mut best) = gains.peek_mut() {
            shares[best.1].1 += 1;
            *best = gain(best.1, shares[best.1].1);
        }
    }
    shares
}

/// For each state in turn, the index of its symbol in `shares` and its rank among that symbol's.
/// A symbol's states are spread evenly, by integer arithmetic: the order is part of the format.
fn spread(shares: &[(u16, u16)]) -> impl Iterator<Item = (usize, u32)> {
    let mut places = Vec::with_capacity(STATES);
    for (index, &(_, states)) in shares.iter().enumerate() {
        let states = u32::from(states);
        places.extend((0..states).map(|rank| (((2 * rank + 1) << 20) / states, index, rank)));
    }
    places.sort_unstable();
    places.into_iter().map(|(_, index, rank)| (index, rank))
}

/// More states hide more latency, but each costs 9 bits.
fn lanes(symbols: usize) -> usize {
    if symbols >= 256 { 8 } else { 4 }
}

pub(crate) struct Encoder {
    alphabet: usize,
    /// `(states, first place in next)` by class and symbol; each row ends with the escape's.
    symbols: Vec<(u16, u16)>,
    next: Vec<[u16; STATES]>,
}

impl Encoder {
    pub fn new(shares: &Shares) -> Self {
        let alphabet = shares.alphabet;
        let mut symbols = vec![(0, 0); CLASSES * (alphabet + 1)];
        let mut next = vec![[0; STATES]; CLASSES];
        for ((shares, row), next) in
            shares.classes.iter().zip(symbols.chunks_mut(alphabet + 1)).zip(&mut next)
        {
            let column = |index: usize| usize::from(shares[index].0).min(alphabet);
            let mut first = 0;
            for (index, &(_, states)) in shares.iter().enumerate() {
                row[column(index)] = (states, first);
                first += states;
            }
            for (state, (index, rank)) in spread(shares).enumerate() {
                next[usize::from(row[column(index)].1) + rank as usize] = (STATES + state) as u16;
            }
        }
        Self { alphabet, symbols, next }
    }

    pub fn encode(&self, symbols: &[u16], classes: &[u8], out: &mut Vec<u8>) {
        let lanes = lanes(symbols.len());
        let mut states = [STATES as u32; 8];
        let (mut fields, mut escaped) = (vec![(0, 0); symbols.len()], Vec::new());
        // The decoder undoes these steps, so they run backwards.
        for (i, &symbol) in symbols.iter().enumerate().rev() {
            let class = usize::from(classes[i]) % CLASSES;
            let row = &self.symbols[class * (self.alphabet + 1)..][..=self.alphabet];
            let (mut share, mut first) = row[usize::from(symbol)];
            if share == 0 {
                (share, first) = row[self.alphabet];
                escaped.push(symbol);
            }
            let (state, share) = (&mut states[i & (lanes - 1)], u32::from(share));
            let most = STATE_BITS - share.ilog2();
            let bits = most - u32::from(*state >> most < share);
            fields[i] = (*state, bits);
            *state =
                self.next[class][usize::from(first) + ((*state >> bits) - share) as usize].into();
        }
        let mut bits = BitWriter::new(out);
        states[..lanes].iter().for_each(|&state| bits.put(state, STATE_BITS));
        fields.into_iter().for_each(|(value, width)| bits.put(value, width));
        bits.finish();
        for symbol in escaped.into_iter().rev() {
            out.extend(&symbol.to_le_bytes()[..escape_bytes(self.alphabet)]);
        }
    }
}

fn escape_bytes(alphabet: usize) -> usize {
    if alphabet > 256 { 2 } else { 1 }
}

pub(crate) struct Decoder {
    alphabet: usize,
    /// By class and state: `symbol << 19 | first next state << 8 | bits to read`.
    steps: Box<[[u32; STATES]; CLASSES]>,
}

impl Decoder {
    pub fn new(shares: &Shares) -> Self {
        let mut steps: Box<[[u32; STATES]; CLASSES]> = bytemuck::zeroed_box();
        for (shares, steps) in shares.classes.iter().zip(steps.iter_mut()) {
            for ((index, rank), step) in spread(shares).zip(steps) {
                let (symbol, states) = shares[index];
                let shrunk = u32::from(states) + rank;
                let bits = STATE_BITS - shrunk.ilog2();
                *step = u32::from(symbol) << 19 | ((shrunk << bits) - STATES as u32) << 8 | bits;
            }
        }
        Self { alphabet: shares.alphabet, steps }
    }

    pub fn ram_bytes(&self) -> usize {
        size_of_val(&*self.steps)
    }

    /// Fills `symbols`, each of the class at its position in `classes`.
    pub fn decode(&self, bytes: &[u8], classes: &[u8], symbols: &mut [u16]) -> Option<()> {
        let classes = &classes[..symbols.len()];
        let mut escaped = Fields(bytes);
        Isa::best().run(
            #[inline(always)]
            || {
                escaped.take(match lanes(symbols.len()) {
                    8 => self.decode_lanes::<8>(bytes, classes, symbols),
                    _ => self.decode_lanes::<4>(bytes, classes, symbols),
                }?)?;
                for block in symbols.chunks_mut(32) {
                    if block.iter().fold(0, |all, &symbol| all | symbol) < ESCAPE {
                        continue;
                    }
                    for symbol in block.iter_mut().filter(|symbol| **symbol == ESCAPE) {
                        *symbol = match escape_bytes(self.alphabet) {
                            1 => escaped.value::<u8>()?.into(),
                            _ => escaped.value::<u16>()? % ESCAPE,
                        };
                    }
                }
                escaped.end(())
            },
        )
    }

    #[inline(always)]
    fn decode_lanes<const LANES: usize>(
        &self,
        bytes: &[u8],
        classes: &[u8],
        symbols: &mut [u16],
    ) -> Option<usize> {
        let mut bits = BitReader::new(bytes);
        let mut states = [0; LANES];
        states.iter_mut().for_each(|state| *state = bits.take(STATE_BITS));
        let steps = &*self.steps;
        let step =
            |class: u8, state: u32| steps[usize::from(class) % CLASSES][state as usize % STATES];
        let (rounds, last_symbols) = symbols.as_chunks_mut::<LANES>();
        let (round_classes, last_classes) = classes.as_chunks::<LANES>();
        for (symbols, classes) in rounds.iter_mut().zip(round_classes) {
            // One peek holds the bits of four symbols.
            for four in 0..LANES / 4 {
                let (mut word, mut used) = (bits.peek(), 0u32);
                for lane in 4 * four..4 * four + 4 {
                    let step = step(classes[lane], states[lane]);
                    let width = step & 63;
                    symbols[lane] = (step >> 19) as u16;
                    states[lane] = step >> 8 | low_bits(word, width) as u32;
                    word >>= width;
                    used = used.wrapping_add(step);
                }
                bits.skip(used & 0xff);
            }
        }
        for ((symbol, &class), state) in last_symbols.iter_mut().zip(last_classes).zip(states) {
            *symbol = (step(class, state) >> 19) as u16;
            bits.skip(step(class, state) & 0xff);
        }
        bits.bytes_read()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn train(sample: &[(u16, u8)], alphabet: usize) -> Shares {
        let mut counts = vec![0; CLASSES * alphabet];
        for &(symbol, class) in sample {
            counts[usize::from(class) * alphabet + usize::from(symbol)] += 3;
        }
        let mut stored = Vec::new();
        Shares::train(&counts, alphabet).write(&mut stored);
        Shares::read(&mut Fields(&stored), alphabet).unwrap()
    }

    #[test]
    fn a_near_certain_symbol_takes_far_less_than_a_bit() {
        let shares = train(&[(7, 0); 1000], 256);
        let mut bytes = Vec::new();
        Encoder::new(&shares).encode(&[7; 800], &[0; 800], &mut bytes);
        assert!(bytes.len() <= 12, "{} bytes", bytes.len());
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 48, ..crate::codec::seeded() })]

        #[test]
        fn seen_and_unseen_symbols_come_back(
            picks in prop::collection::vec((any::<u16>(), 0..12u32, 0..3u8), 0..600),
            alphabet in prop_oneof![Just(256usize), Just(4096)],
            noise: Vec<u8>,
        ) {
            let pair = |&(symbol, shift, class): &(u16, u32, u8)| ((symbol % alphabet as u16) >> shift, class);
            let pairs: Vec<_> = picks.iter().map(pair).collect();
            let shares = train(&pairs[..pairs.len() / 2], alphabet);
            let (symbols, classes): (Vec<u16>, Vec<u8>) = pairs.into_iter().unzip();
            let (mut bytes, mut decoded) = (Vec::new(), vec![0; symbols.len()]);
            Encoder::new(&shares).encode(&symbols, &classes, &mut bytes);
            let decoder = Decoder::new(&shares);
            prop_assert!(decoder.decode(&bytes, &classes, &mut decoded).is_some());
            prop_assert_eq!(&decoded, &symbols);
            prop_assert!(decoder.decode(&bytes[..bytes.len() - 1], &classes, &mut decoded).is_none());
            let _ = decoder.decode(&noise, &classes, &mut decoded);
        }
    }
}
