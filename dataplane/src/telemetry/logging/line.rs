//! An event as one line of text or JSON. Whatever it quotes can't end the line, add a field or
//! send a terminal commands.

use std::fmt::{self, Write};

use spinetail_protocol::http::date::format_iso_8601;
use spinetail_runtime::clock;
use tracing::field::{Field, Visit};
use tracing::span::{Attributes, Id};
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::Layer;
use tracing_subscriber::layer::Context;
use tracing_subscriber::registry::LookupSpan;

use super::repeats::{LeftOut, Warning};
use super::transaction;
use crate::telemetry::text::{is_printable, push_printable_json};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Format {
    Text,
    Json,
}

impl Format {
    /// `fields` are in this format already.
    pub(super) fn line(self, level: Level, message: &str, fields: &str) -> String {
        let mut line = String::with_capacity(80 + message.len() + fields.len());
        self.push_start(&mut line, &format_iso_8601(clock::now()), level);
        if self == Self::Json {
            push_quoted(&mut line, message);
        } else {
            for c in message.chars() {
                if is_printable(c) { line.push(c) } else { line.extend(c.escape_default()) }
            }
        }
        line.push_str(fields);
        self.push_end(&mut line);
        line
    }

    /// Appends all that comes before the message.
    #[inline(always)]
    pub(super) fn push_start(self, out: &mut String, time: &str, level: Level) {
        let is_json = self == Self::Json;
        out.push_str(if is_json { r#"{"time":""# } else { "" });
        out.push_str(time);
        out.push_str(if is_json { r#"Z","level":""# } else { "Z " });
        out.push_str(level.as_str());
        out.push_str(if is_json { r#"","message":"# } else { " " });
    }

    #[inline(always)]
    pub(super) fn push_end(self, out: &mut String) {
        out.push_str(if self == Self::Json { "}\n" } else { "\n" });
    }

    /// Appends all that comes before a field's value.
    #[inline(always)]
    pub(super) fn push_key(self, out: &mut String, key: &str) {
        out.push_str(if self == Self::Json { ",\"" } else { " " });
        out.push_str(key);
        out.push_str(if self == Self::Json { "\":" } else { "=" });
    }

    /// Has `push` append a text value of which [`is_bare`] holds.
    #[inline(always)]
    pub(super) fn push_bare(self, out: &mut String, push: impl FnOnce(&mut String)) {
        let quote = if self == Self::Json { "\"" } else { "" };
        out.push_str(quote);
        push(out);
        out.push_str(quote);
    }

    pub(super) fn push_text(self, out: &mut String, text: &str) {
        if is_bare(text) {
            self.push_bare(out, |out| out.push_str(text));
        } else {
            push_quoted(out, text);
        }
    }

    /// Appends the field `txn`, if this thread is running a request that has an id.
    #[inline(always)]
    pub(super) fn push_transaction(self, out: &mut String) {
        transaction::with_current(|id| {
            self.push_key(out, "txn");
            self.push_text(out, id);
        });
    }

    pub(super) fn left_out_line(self, left_out: &LeftOut) -> String {
        let LeftOut { level, count, example, device_field } = left_out;
        let lines = if *count == 1 { "line" } else { "lines" };
        let message = format!("left out {count} more {lines} like this: {example}");
        let key = if self == Self::Json { r#","left_out":"# } else { " left_out=" };
        self.line(*level, &message, &format!("{key}{count}{device_field}"))
    }
}

/// Whether `text` needs neither escapes nor, outside JSON, quotes.
pub(super) fn is_bare(text: &str) -> bool {
    let is_plain =
        |byte: u8| byte.is_ascii_graphic() & (byte != b'"') & (byte != b'\\') & (byte != b'=');
    // Having no early exit, this compiles to vector instructions.
    text.bytes().fold(!text.is_empty(), |all, byte| all & is_plain(byte))
}

fn push_quoted(out: &mut String, text: &str) {
    out.push('"');
    for c in text.chars() {
        match c {
            '"' | '\\' => out.extend(['\\', c]),
            '\n' => out.push_str(r"\n"),
            c => push_printable_json(out, c),
        }
    }
    out.push('"');
}

/// Collects an event's or a span's fields, each with the separator that goes before it.
struct Fields {
    format: Format,
    /// A span's `id` or `name` goes under the name of the span, such as `device`.
    span: Option<&'static str>,
    message: String,
    text: String,
    /// The part of `text` that names a device.
    device_field: String,
}

impl Fields {
    fn new(format: Format, span: Option<&'static str>, capacity: usize) -> Self {
        Self {
            format,
            span,
            message: String::new(),
            text: String::with_capacity(capacity),
            device_field: String::new(),
        }
    }

    fn key(&self, field: &Field) -> &'static str {
        self.span.filter(|_| matches!(field.name(), "id" | "name")).unwrap_or(field.name())
    }

    /// Returns where the value starts.
    fn push(&mut self, field: &Field, value: fmt::Arguments<'_>) -> usize {
        let key = self.key(field);
        self.format.push_key(&mut self.text, key);
        let start = self.text.len();
        // A value that fails to format stays as far as it got.
        let _ = self.text.write_fmt(value);
        start
    }

    fn push_text(&mut self, field: &Field, value: fmt::Arguments<'_>) {
        if self.span.is_none() && field.name() == "message" {
            let _ = self.message.write_fmt(value);
            return;
        }
        let field_start = self.text.len();
        let start = self.push(field, value);
        let value = self.text.split_off(start);
        self.format.push_text(&mut self.text, &value);
        if self.key(field) == "device" {
            self.device_field = self.text[field_start..].to_owned();
        }
    }
}

impl Visit for Fields {
    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.push_text(field, format_args!("{value:?}"));
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        self.push_text(field, format_args!("{value}"));
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.push(field, format_args!("{value}"));
    }

    fn record_i64(&mut self, field: &Field, value: i64) {
        self.push(field, format_args!("{value}"));
    }

    fn record_f64(&mut self, field: &Field, value: f64) {
        if value.is_finite() {
            self.push(field, format_args!("{value:.6}"));
        } else {
            self.record_debug(field, &value);
        }
    }
}

/// Hands each event to `emit`, with the fields of the spans that it lies in.
pub(super) struct Lines<F> {
    pub format: Format,
    pub emit: F,
    /// Decides on each warning and error. Other lines are all logged.
    pub admits: fn(&Warning<'_>) -> bool,
}

impl<S: Subscriber + for<'a> LookupSpan<'a>, F: Fn(String) + 'static> Layer<S> for Lines<F> {
    fn on_new_span(&self, attributes: &Attributes<'_>, id: &Id, context: Context<'_, S>) {
        let Some(span) = context.span(id) else { return };
        let mut fields = Fields::new(self.format, Some(span.name()), 64);
        attributes.record(&mut fields);
        span.extensions_mut().insert(fields);
    }

    fn on_event(&self, event: &Event<'_>, context: Context<'_, S>) {
        let mut fields = Fields::new(self.format, None, 256);
        event.record(&mut fields);
        for span in context.event_scope(event).into_iter().flatten() {
            if let Some(of_span) = span.extensions().get::<Fields>() {
                fields.text += &of_span.text;
                fields.device_field += &of_span.device_field;
            }
        }
        self.format.push_transaction(&mut fields.text);
        let level = *event.metadata().level();
        let warning = || Warning {
            callsite: event.metadata().name(),
            level,
            message: &fields.message,
            device_field: &fields.device_field,
        };
        if !matches!(level, Level::WARN | Level::ERROR) || (self.admits)(&warning()) {
            (self.emit)(self.format.line(level, &fields.message, &fields.text));
        }
    }
}

#[cfg(test)]
pub(super) mod tests {
    use std::pin::pin;

    use futures::FutureExt;
    use serde_json::{Value, json};
    use tracing_subscriber::prelude::*;

    use super::*;

    const HOSTILE: &str = "é\"\\ x=1\n\x1b[2J\u{202e}";

    pub(crate) fn logged_by(format: Format, event: impl FnOnce()) -> String {
        let (sender, lines) = std::sync::mpsc::channel();
        let layer =
            Lines { format, emit: move |line| sender.send(line).unwrap(), admits: |_| true };
        tracing::subscriber::with_default(tracing_subscriber::registry().with(layer), event);
        lines.recv().unwrap()
    }

    fn logged(format: Format) -> String {
        let event = || tracing::warn!(status = 507, device = "d1", seconds = 0.25, "no {HOSTILE}");
        let request = pin!(async { logged_by(format, event) });
        transaction::in_transaction(Some(HOSTILE.as_bytes()), request).now_or_never().unwrap()
    }

    #[test]
    fn text_stays_on_its_line_and_in_its_field() {
        let expected = concat!(
            r#"WARN no é"\ x=1\n\u{1b}[2J\u{202e} status=507 device=d1 seconds=0.250000 "#,
            r#"txn="é\"\\ x=1\n\u001b[2J\u202e""#,
            "\n"
        );
        assert_eq!(logged(Format::Text).split_once("Z ").unwrap().1, expected);
    }

    #[test]
    fn json_is_printable_and_loses_nothing() {
        let line = logged(Format::Json);
        assert!(line.strip_suffix('\n').unwrap().chars().all(is_printable));
        let mut found: Value = serde_json::from_str(&line).unwrap();
        assert!(found["time"].take().as_str().unwrap().ends_with('Z'));
        let expected = json!({
            "time": null, "level": "WARN", "message": format!("no {HOSTILE}"),
            "status": 507, "device": "d1", "seconds": 0.25, "txn": HOSTILE,
        });
        assert_eq!(found, expected);
    }
}
