//! What a segment's values really are. Many `f32` files hold only integers, `f16` or `bf16`.

use dvs_shared::Element;
use half::f16;

/// A way to hold a value in a word. The top bits of the word are a symbol worth entropy coding; the
/// rest are close to random, and stored as they are. The discriminant is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Form {
    U8 = 0,
    I8 = 1,
    I16 = 2,
    Bf16 = 3,
    F16 = 4,
    F32 = 5,
}

impl Form {
    /// Narrowest first.
    pub const ALL: [Self; 6] = [Self::U8, Self::I8, Self::I16, Self::Bf16, Self::F16, Self::F32];

    pub fn alphabet(self) -> usize {
        if matches!(self, Self::Bf16 | Self::F32) { 1 << 12 } else { 1 << 8 }
    }

    /// The bits below the symbol.
    #[inline(always)]
    pub fn raw_bits(self) -> u32 {
        match self {
            Self::U8 | Self::I8 => 0,
            Self::Bf16 => 4,
            Self::I16 | Self::F16 => 8,
            Self::F32 => 20,
        }
    }

    #[inline(always)]
    pub fn word(self, value: f32) -> u32 {
        match self {
            Self::U8 => (value as u8).into(),
            Self::I8 => (value as i8 as u8).into(),
            Self::I16 => (value as i16 as u16).into(),
            Self::Bf16 => value.to_bits() >> 16,
            Self::F16 => f16::from_f32(value).to_bits().into(),
            Self::F32 => value.to_bits(),
        }
    }

    #[inline(always)]
    pub fn symbol(self, value: f32) -> u16 {
        (self.word(value) >> self.raw_bits()) as u16
    }

    #[inline(always)]
    pub fn value(self, word: u32) -> f32 {
        match self {
            Self::U8 => (word as u8).into(),
            Self::I8 => (word as i8).into(),
            Self::I16 => (word as i16).into(),
            Self::Bf16 => f32::from_bits(word << 16),
            Self::F16 => dvs_shared::widen_f16(word as u16),
            Self::F32 => f32::from_bits(word),
        }
    }
}

/// The forms that hold every value seen so far, bit for bit.
#[derive(Clone, Copy)]
pub(crate) struct Forms(u8);

impl Forms {
    pub fn of(element: Element) -> Self {
        let forms: &[Form] = match element {
            Element::U8 => &[Form::U8],
            Element::I8 => &[Form::I8],
            Element::F16 => &[Form::U8, Form::I8, Form::F16],
            Element::F32 => &Form::ALL,
        };
        Self(forms.iter().fold(0, |set, &form| set | 1 << form as u8))
    }

    pub fn contains(self, form: Form) -> bool {
        self.0 >> form as u8 & 1 == 1
    }

    /// Whether only the element's own form is left, which holds anything.
    pub fn is_settled(self) -> bool {
        self.0.count_ones() <= 1
    }

    pub fn restrict(&mut self, values: &[f32]) {
        for form in Form::ALL {
            let holds = |value: &f32| form.value(form.word(*value)).to_bits() == value.to_bits();
            if self.contains(form) && !self.is_settled() && !values.iter().all(holds) {
                self.0 &= !(1 << form as u8);
            }
        }
    }

    pub fn narrowest(self) -> Form {
        Form::ALL.into_iter().find(|&form| self.contains(form)).unwrap_or(Form::F32)
    }
}
