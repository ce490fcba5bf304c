//! An Arrow schema, as the layout of each field in a batch.

use std::collections::HashMap;
use std::ops::Range;

use anyhow::{Context, Result, bail, ensure};
use polars_arrow_format::ipc::{
    DateUnit, Endianness, FieldRef, IntRef, IntervalUnit, Precision, SchemaRef, TimeUnit, TypeRef,
};

use super::count;
use crate::format::ExportMetadata;
use crate::input::columnar::{Column, Kind};
use crate::scalar::Scalar;

// Fields may share their description, so the size of a schema does not bound these.
const MAX_FIELDS: usize = 1 << 16;
const MAX_DEPTH: usize = 16;
const MAX_NAME_BYTES: usize = 1024;
const MAX_METADATA_ENTRIES: usize = 256;

#[derive(Default)]
pub struct Schema {
    pub fields: Vec<Field>,
    pub nodes: Vec<Buffers>,
    pub columns: Vec<Column>,
    /// The values of each dictionary, which come in batches of their own.
    pub dictionaries: HashMap<i64, (Field, Vec<Buffers>)>,
    /// The entries that dvs has a use for.
    pub metadata: HashMap<String, String>,
    fields_seen: usize,
}

/// How many buffers a field has in a batch.
#[derive(Clone, Copy)]
pub enum Buffers {
    Fixed(usize),
    /// Validity, views, and as many of data as the batch says.
    Views,
}

pub struct Field {
    pub name: String,
    /// Its place among all fields, parents first.
    pub node: usize,
    /// The columns that it is or holds. It has none inside a list.
    pub columns: Range<usize>,
    pub layout: Layout,
}

pub enum Layout {
    Null,
    Bool,
    Fixed { size_bytes: usize, meaning: Meaning },
    Bytes { offset: Scalar, is_text: bool },
    Views { is_text: bool },
    List { offset: Scalar, is_map: bool, item: Box<Field> },
    FixedList { length: u64, item: Box<Field> },
    Struct(Vec<Field>),
    Dictionary { id: i64, index: Scalar },
}

/// What a value of a fixed size stands for. Times count steps of `unit_nanos`.
#[derive(Clone, Copy)]
pub enum Meaning {
    Number(Scalar),
    Decimal { scale: i32 },
    Date { unit_nanos: i128 },
    Time { unit_nanos: i128 },
    Timestamp { unit_nanos: i128 },
    Duration { unit_nanos: i128 },
    Interval,
    Uuid,
    Binary,
}

impl Schema {
    pub fn new(schema: SchemaRef) -> Result<Self> {
        ensure!(schema.endianness()? == Endianness::Little, "it is big-endian");
        let mut this = Self::default();
        for field in schema.fields()?.into_iter().flatten() {
            let field = this.field(field?, Some(&[]), 0)?;
            this.fields.push(field);
        }
        for entry in schema.custom_metadata()?.into_iter().flatten().take(MAX_METADATA_ENTRIES) {
            let entry = entry?;
            if let Some(key @ ("pandas" | ExportMetadata::KEY)) = entry.key()? {
                this.metadata.insert(key.into(), entry.value()?.unwrap_or_default().into());
            }
        }
        Ok(this)
    }

    /// `parent` is the path of the struct that holds the field, unless a list is above it.
    fn field(&mut self, field: FieldRef, parent: Option<&[String]>, depth: usize) -> Result<Field> {
        let name = field.name()?.unwrap_or_default();
        self.fields_seen += 1;
        ensure!(self.fields_seen <= MAX_FIELDS, "it has more than {MAX_FIELDS} fields");
        ensure!(depth < MAX_DEPTH, "its fields are nested more than {MAX_DEPTH} deep");
        ensure!(name.len() <= MAX_NAME_BYTES, "a name has more than {MAX_NAME_BYTES} bytes");
        let path = parent.map(|parent| [parent, &[name.into()]].concat());
        let (node, first_column) = (self.nodes.len(), self.columns.len());
        self.nodes.push(Buffers::Fixed(2));
        let layout = match field.dictionary()? {
            None => self.layout(field, path.as_deref(), depth),
            Some(encoding) => {
                let outer = std::mem::replace(&mut self.nodes, vec![Buffers::Fixed(2)]);
                let layout = self.layout(field, None, depth)?;
                self.nodes[0] = layout.buffers();
                let values = Field { name: name.into(), node: 0, columns: 0..0, layout };
                let (id, nodes) = (encoding.id()?, std::mem::replace(&mut self.nodes, outer));
                self.dictionaries.insert(id, (values, nodes));
                let index = encoding.index_type()?.map_or(Ok(Scalar::I32), integer)?;
                Ok(Layout::Dictionary { id, index })
            }
        };
        let layout = layout.with_context(|| format!("the column {name:?}"))?;
        self.nodes[node] = layout.buffers();
        if let Some(path) = path.filter(|_| self.columns.len() == first_column) {
            let kind = match layout.kind() {
                Kind::Text if extension(field)? == "arrow.json" => Kind::Json,
                kind => kind,
            };
            self.columns.push(Column { path, kind });
        }
        Ok(Field { name: name.into(), node, columns: first_column..self.columns.len(), layout })
    }

    fn layout(&mut self, field: FieldRef, path: Option<&[String]>, depth: usize) -> Result<Layout> {
        let mut children = field.children()?.into_iter().flatten();
        let mut item = || -> Result<Box<Field>> {
            let item = children.next().context("its list has no type of item")??;
            Ok(Box::new(self.field(item, None, depth + 1)?))
        };
        let (small, large) = (Scalar::I32, Scalar::I64);
        Ok(match field.type_()?.context("it has no type")? {
            TypeRef::Null(_) => Layout::Null,
            TypeRef::Bool(_) => Layout::Bool,
            TypeRef::Utf8(_) => Layout::Bytes { offset: small, is_text: true },
            TypeRef::LargeUtf8(_) => Layout::Bytes { offset: large, is_text: true },
            TypeRef::Binary(_) => Layout::Bytes { offset: small, is_text: false },
            TypeRef::LargeBinary(_) => Layout::Bytes { offset: large, is_text: false },
            TypeRef::Utf8View(_) => Layout::Views { is_text: true },
            TypeRef::BinaryView(_) => Layout::Views { is_text: false },
            TypeRef::List(_) => Layout::List { offset: small, is_map: false, item: item()? },
            TypeRef::LargeList(_) => Layout::List { offset: large, is_map: false, item: item()? },
            TypeRef::Map(_) => Layout::List { offset: small, is_map: true, item: item()? },
            TypeRef::FixedSizeList(list) => {
                Layout::FixedList { length: count(list.list_size()?)?, item: item()? }
            }
            TypeRef::Struct(_) => {
                let members = children.map(|member| self.field(member?, path, depth + 1));
                Layout::Struct(members.collect::<Result<_>>()?)
            }
            other => {
                let (size_bytes, meaning) = fixed(other, extension(field)?)?;
                Layout::Fixed { size_bytes, meaning }
            }
        })
    }
}

/// The size and the meaning of a type whose values all have one size.
fn fixed(kind: TypeRef, extension: &str) -> Result<(usize, Meaning)> {
    let number = |scalar: Scalar| (scalar.size_bytes(), Meaning::Number(scalar));
    let nanos = |unit: TimeUnit| 1000i128.pow(3 - unit as u32);
    Ok(match kind {
        TypeRef::Int(int) => number(integer(int)?),
        TypeRef::FloatingPoint(float) => number(match float.precision()? {
            Precision::Half => Scalar::F16,
            Precision::Single => Scalar::F32,
            Precision::Double => Scalar::F64,
        }),
        TypeRef::Decimal(decimal) => {
            let bits = decimal.bit_width()?;
            ensure!(matches!(bits, 32 | 64 | 128 | 256), "its decimals have {bits} bits");
            (bits as usize / 8, Meaning::Decimal { scale: decimal.scale()? })
        }
        TypeRef::Date(date) => match date.unit()? {
            DateUnit::Day => (4, Meaning::Date { unit_nanos: 86_400 * nanos(TimeUnit::Second) }),
            DateUnit::Millisecond => {
                (8, Meaning::Date { unit_nanos: nanos(TimeUnit::Millisecond) })
            }
        },
        TypeRef::Time(time) => {
            let size_bytes = if time.bit_width()? == 32 { 4 } else { 8 };
            (size_bytes, Meaning::Time { unit_nanos: nanos(time.unit()?) })
        }
        TypeRef::Timestamp(time) => (8, Meaning::Timestamp { unit_nanos: nanos(time.unit()?) }),
        TypeRef::Duration(time) => (8, Meaning::Duration { unit_nanos: nanos(time.unit()?) }),
        TypeRef::Interval(interval) => match interval.unit()? {
            IntervalUnit::YearMonth => (4, Meaning::Interval),
            IntervalUnit::DayTime => (8, Meaning::Interval),
            IntervalUnit::MonthDayNano => (16, Meaning::Interval),
        },
        TypeRef::FixedSizeBinary(binary) => match count(binary.byte_width()?)? {
            2 if extension.ends_with(".bfloat16") => number(Scalar::BF16),
            16 if extension == "arrow.uuid" => (16, Meaning::Uuid),
            size_bytes => (size_bytes as usize, Meaning::Binary),
        },
        _ => bail!("unions, list views and run-end encoding are not read; cast or drop it"),
    })
}

fn integer(int: IntRef) -> Result<Scalar> {
    let (kind, bits) = (if int.is_signed()? { 'i' } else { 'u' }, int.bit_width()?);
    Scalar::new(kind, bits as usize / 8).with_context(|| format!("its integers have {bits} bits"))
}

/// The name of the field's extension type, or nothing.
fn extension<'a>(field: FieldRef<'a>) -> Result<&'a str> {
    for entry in field.custom_metadata()?.into_iter().flatten().take(MAX_METADATA_ENTRIES) {
        let entry = entry?;
        if entry.key()? == Some("ARROW:extension:name") {
            return Ok(entry.value()?.unwrap_or_default());
        }
    }
    Ok("")
}

impl Layout {
    fn buffers(&self) -> Buffers {
        match self {
            Self::Null => Buffers::Fixed(0),
            Self::FixedList { .. } | Self::Struct(_) => Buffers::Fixed(1),
            Self::Bytes { .. } => Buffers::Fixed(3),
            Self::Views { .. } => Buffers::Views,
            _ => Buffers::Fixed(2),
        }
    }

    fn kind(&self) -> Kind {
        match self {
            Self::Fixed { meaning: Meaning::Number(scalar), .. } => Kind::Number(*scalar),
            Self::Bytes { is_text: true, .. } | Self::Views { is_text: true } => Kind::Text,
            Self::Fixed { meaning: Meaning::Binary, .. }
            | Self::Bytes { .. }
            | Self::Views { .. } => Kind::Binary,
            Self::List { item, .. } | Self::FixedList { item, .. } => match item.layout.kind() {
                Kind::Number(scalar) => Kind::List(scalar),
                _ => Kind::Other,
            },
            _ => Kind::Other,
        }
    }
}
