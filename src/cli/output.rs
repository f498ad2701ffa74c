//! Results as a table, JSON or CSV.

use std::io::{self, Write};

use clap::ValueEnum;
use comfy_table::{CellAlignment, presets};
use serde::{Serialize, Serializer};

use crate::base::{show_bytes, show_change, show_count, show_ratio, show_time};

#[derive(Debug, Clone, Copy, Default, PartialEq, ValueEnum)]
pub enum Format {
    #[default]
    Table,
    Json,
    Csv,
}

#[derive(Debug, Clone, Copy, clap::Args)]
pub struct Output {
    /// How to print results
    #[arg(
        long = "output",
        short = 'o',
        value_enum,
        default_value_t,
        global = true,
        id = "output",
        value_name = "FORMAT"
    )]
    pub format: Format,
}

/// JSON and CSV give the bare value; a table makes it easy to read.
#[derive(Debug, Clone, Serialize)]
#[serde(untagged)]
pub enum Cell {
    Text(String),
    Flag(bool),
    Count(u64),
    Bytes(u64),
    Ratio(f64),
    /// A share that is saved. A table says "more" of a loss.
    Saving(f64),
    Number(f64),
    /// Shown with all its digits.
    Price(f64),
    /// In Unix milliseconds. A table gives the date.
    Time(u64),
    /// A number that only names something.
    Id(u64),
    /// Only JSON has room for these three.
    Rows(Vec<Row>),
    Record(Row),
    List(Vec<Cell>),
    Missing,
}

impl Cell {
    pub fn text(text: impl ToString) -> Self {
        Self::Text(text.to_string())
    }

    pub fn when(self, is_known: bool) -> Self {
        if is_known { self } else { Self::Missing }
    }

    pub fn show(&self) -> String {
        match self {
            // Text from a log must not be able to steer a terminal.
            Self::Text(text) => text.replace(char::is_control, "\u{FFFD}"),
            Self::Flag(flag) => if *flag { "yes" } else { "no" }.into(),
            Self::Count(count) => show_count(*count),
            Self::Bytes(bytes) => show_bytes(*bytes),
            Self::Ratio(ratio) => show_ratio(*ratio),
            Self::Saving(share) => show_change(*share),
            Self::Number(number) => format!("{number:.1}"),
            Self::Price(price) => price.to_string(),
            Self::Time(unix_ms) => show_time(*unix_ms),
            Self::Id(id) => id.to_string(),
            Self::Rows(_) | Self::Record(_) | Self::List(_) | Self::Missing => "-".into(),
        }
    }

    fn csv(&self) -> String {
        match self {
            // A spreadsheet would run these as formulas.
            Self::Text(text) if text.starts_with(['=', '+', '-', '@', '\t', '\r']) => {
                format!("'{}", printable(text))
            }
            Self::Text(text) => printable(text),
            Self::Missing => String::new(),
            number => serde_json::to_string(number).unwrap_or_default(),
        }
    }
}

/// Text from a log, or a file's name, must not be able to steer a terminal.
pub fn printable(text: &str) -> String {
    text.replace(|letter: char| letter.is_control() && !"\t\n".contains(letter), "\u{FFFD}")
}

/// Cells with the names that JSON and CSV give them.
#[derive(Debug, Clone)]
pub struct Row(pub Vec<(&'static str, Cell)>);

impl Serialize for Row {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|(name, cell)| (name, cell)))
    }
}

pub fn heading(name: &str) -> String {
    match name {
        "hit_ratio" => "HR".into(),
        "byte_hit_ratio" => "BHR".into(),
        "ns_per_request" => "ns/request".into(),
        "hit_bytes_per_second" => "hit bytes/s".into(),
        "capacity_bytes" | "used_bytes" | "free_bytes" | "size_bytes" => name.replace("_bytes", ""),
        _ => name.trim_end_matches("_unix_ms").replace('_', " "),
    }
}

/// The columns that have a value in some row.
pub fn filled_columns(rows: &[Row]) -> Vec<usize> {
    let is_filled =
        |&column: &usize| rows.iter().any(|row| !matches!(row.0[column].1, Cell::Missing));
    (0..rows.first().map_or(0, |row| row.0.len())).filter(is_filled).collect()
}

fn table() -> comfy_table::Table {
    let mut table = comfy_table::Table::new();
    table.load_style(presets::NOTHING);
    table
}

impl Output {
    pub fn is_table(self) -> bool {
        self.format == Format::Table
    }

    /// Prints rows that have the same columns. In JSON they are an array.
    pub fn list(self, rows: &[Row]) -> io::Result<()> {
        match (self.format, rows.first()) {
            (Format::Json, _) => json(&rows),
            (Format::Csv, _) => csv(rows),
            (Format::Table, None) => say("none"),
            (Format::Table, Some(first)) => {
                let (mut table, columns) = (table(), filled_columns(rows));
                table.set_header(columns.iter().map(|&column| heading(first.0[column].0)));
                table.add_rows(
                    rows.iter().map(|row| columns.iter().map(|&column| row.0[column].1.show())),
                );
                for (shown, &column) in table.column_iter_mut().zip(&columns) {
                    if !rows.iter().any(|row| matches!(row.0[column].1, Cell::Text(_))) {
                        shown.set_cell_alignment(CellAlignment::Right);
                    }
                }
                say(table.trim_fmt())
            }
        }
    }

    /// Prints one record. In JSON it is an object.
    pub fn record(self, row: Row) -> io::Result<()> {
        match self.format {
            Format::Json => json(&row),
            Format::Csv => csv(&[row]),
            Format::Table => {
                let mut table = table();
                let filled = row.0.iter().filter(|(_, cell)| !matches!(cell, Cell::Missing));
                say(table
                    .add_rows(filled.map(|(name, cell)| [heading(name), cell.show()]))
                    .trim_fmt())
            }
        }
    }

    /// Prints a record with a list under `name`, if that is not empty. CSV has no room for it.
    pub fn record_with(self, row: Row, name: &str, rows: &[Row]) -> io::Result<()> {
        match self.format {
            Format::Json if !rows.is_empty() => self.annotated(name, rows, row),
            Format::Table if !rows.is_empty() => {
                self.record(row).and_then(|()| say("")).and_then(|()| self.list(rows))
            }
            _ => self.record(row),
        }
    }

    /// Prints a list under `name`, with facts about it. Only JSON has room for those.
    pub fn annotated(self, name: &str, rows: &[Row], facts: Row) -> io::Result<()> {
        if self.format != Format::Json {
            return self.list(rows);
        }
        let mut object = serde_json::to_value(facts)?;
        object[name] = serde_json::to_value(rows)?;
        json(&object)
    }
}

/// Prints a line. Unlike `println!`, it does not panic when the reader has gone.
pub fn say(text: impl std::fmt::Display) -> io::Result<()> {
    writeln!(io::stdout(), "{text}")
}

fn json(value: &impl Serialize) -> io::Result<()> {
    say(serde_json::to_string_pretty(value)?)
}

fn csv(rows: &[Row]) -> io::Result<()> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    if let Some(first) = rows.first() {
        writer.write_record(first.0.iter().map(|(name, _)| name))?;
    }
    rows.iter()
        .try_for_each(|row| writer.write_record(row.0.iter().map(|(_, cell)| cell.csv())))?;
    io::stdout().write_all(&writer.into_inner().map_err(|error| error.into_error())?)
}

/// Says a line. A reader that has gone must not stop a change halfway.
pub fn tell(text: &str) {
    let _ = say(printable(text));
}
