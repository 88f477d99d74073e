//! A listing's body, rendered item by item into one buffer.
//!
//! The small writers are always inlined, so that field names are copied as constants.

use super::Format;
use crate::Timestamp;
use crate::constraints::Tier;
use crate::http::date::iso_8601;

const SHORT_PAGE_BYTES: usize = 8 << 10;

/// An object, as its container lists it.
#[derive(Clone, Copy, Debug)]
pub struct ObjectItem<'a> {
    pub name: &'a str,
    pub etag: &'a str,
    pub bytes: u64,
    pub content_type: &'a str,
    pub last_modified: Timestamp,
}

/// A container, as its account lists it.
#[derive(Clone, Copy, Debug)]
pub struct ContainerItem<'a> {
    pub name: &'a str,
    pub objects: u64,
    pub bytes: u64,
    pub last_modified: Timestamp,
    /// `None` for a policy that `swift.conf` does not have.
    pub policy_name: Option<&'a str>,
}

#[derive(Debug)]
pub struct Page {
    format: Format,
    tier: Tier,
    body: Vec<u8>,
}

impl Page {
    /// Starts the listing of the account or container `name`.
    pub fn new(format: Format, tier: Tier, name: &str) -> Self {
        let mut page = Self { format, tier, body: Vec::with_capacity(SHORT_PAGE_BYTES) };
        match format {
            Format::Plain => {}
            Format::Json => page.raw("["),
            Format::Xml | Format::TextXml => {
                page.raw("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n");
                page.open_named(tier.name(), name);
                page.end_xml_line();
            }
        }
        page
    }

    pub fn written_bytes(&self) -> usize {
        self.body.len()
    }

    /// Makes room for `capacity` bytes in all, and no more, for a caller that counts its memory.
    pub fn grow_to(&mut self, capacity: usize) {
        self.body.reserve_exact(capacity.saturating_sub(self.body.len()));
    }

    pub fn object(&mut self, item: ObjectItem) {
        self.item("object", item.name, |page| {
            page.text("hash", item.etag);
            page.number("bytes", item.bytes);
            page.text("content_type", item.content_type);
            page.last_modified(item.last_modified);
        });
    }

    pub fn container(&mut self, item: ContainerItem) {
        self.item("container", item.name, |page| {
            page.number("count", item.objects);
            page.number("bytes", item.bytes);
            page.last_modified(item.last_modified);
            if let Some(name) = item.policy_name {
                page.text("storage_policy", name);
            }
        });
    }

    pub fn subdir(&mut self, name: &str) {
        match self.format {
            Format::Plain => self.raw_parts(&[name, "\n"]),
            Format::Json => {
                self.open_json_item("subdir", name);
                self.raw("}");
            }
            Format::Xml | Format::TextXml => {
                self.open_named("subdir", name);
                if self.tier == Tier::Container {
                    self.text("name", name);
                }
                self.raw("</subdir>");
                self.end_xml_line();
            }
        }
    }

    /// Empty only for a plain listing of nothing.
    pub fn finish(mut self) -> Vec<u8> {
        match self.format {
            Format::Plain => {}
            Format::Json => self.raw("]"),
            Format::Xml | Format::TextXml => self.raw_parts(&["</", self.tier.name(), ">"]),
        }
        self.body
    }

    #[inline(always)]
    fn item(&mut self, element: &str, name: &str, fields: impl FnOnce(&mut Self)) {
        match self.format {
            Format::Plain => self.raw_parts(&[name, "\n"]),
            Format::Json => {
                self.open_json_item("name", name);
                fields(self);
                self.raw("}");
            }
            Format::Xml | Format::TextXml => {
                self.raw_parts(&["<", element, ">"]);
                self.text("name", name);
                fields(self);
                self.raw_parts(&["</", element, ">"]);
                self.end_xml_line();
            }
        }
    }

    #[inline(always)]
    fn open_json_item(&mut self, field: &str, name: &str) {
        if self.body.len() > 1 {
            self.raw(", ");
        }
        self.raw_parts(&["{\"", field, "\": "]);
        self.json_string(name);
    }

    fn open_named(&mut self, element: &str, name: &str) {
        self.raw_parts(&["<", element, " name=\""]);
        self.xml_text(name);
        self.raw("\">");
    }

    /// Swift breaks the lines of account listings only.
    fn end_xml_line(&mut self) {
        if self.tier == Tier::Account {
            self.raw("\n");
        }
    }

    #[inline(always)]
    fn field(&mut self, field: &str, value: impl FnOnce(&mut Self)) {
        if self.format == Format::Json {
            self.raw_parts(&[", \"", field, "\": "]);
            value(self);
        } else {
            self.raw_parts(&["<", field, ">"]);
            value(self);
            self.raw_parts(&["</", field, ">"]);
        }
    }

    #[inline(always)]
    fn text(&mut self, field: &str, text: &str) {
        self.field(field, |page| match page.format {
            Format::Json => page.json_string(text),
            _ => page.xml_text(text),
        });
    }

    #[inline(always)]
    fn number(&mut self, field: &str, number: u64) {
        self.field(field, |page| page.raw(itoa::Buffer::new().format(number)));
    }

    #[inline(always)]
    fn last_modified(&mut self, time: Timestamp) {
        self.field("last_modified", |page| {
            let quote = (page.format == Format::Json).then_some(b'"');
            page.body.extend(quote);
            page.body.extend_from_slice(&iso_8601(time));
            page.body.extend(quote);
        });
    }

    fn json_string(&mut self, text: &str) {
        // Without an early exit the test is vectorised, and nearly every text passes it.
        if text.bytes().fold(true, |plain, b| plain & (b >= b' ') & (b != b'"') & (b != b'\\')) {
            self.raw_parts(&["\"", text, "\""]);
        } else {
            serde_json::to_writer(&mut self.body, text).expect("a Vec takes any write");
        }
    }

    /// Safe in content and in attributes, where a parser would change literal white space.
    fn xml_text(&mut self, text: &str) {
        for byte in text.bytes() {
            match byte {
                b'&' => self.raw("&amp;"),
                b'<' => self.raw("&lt;"),
                b'>' => self.raw("&gt;"),
                b'"' => self.raw("&quot;"),
                b'\t' => self.raw("&#9;"),
                b'\n' => self.raw("&#10;"),
                b'\r' => self.raw("&#13;"),
                _ => self.body.push(byte),
            }
        }
    }

    #[inline(always)]
    fn raw(&mut self, text: &str) {
        self.body.extend_from_slice(text.as_bytes());
    }

    #[inline(always)]
    fn raw_parts<const N: usize>(&mut self, texts: &[&str; N]) {
        for text in texts {
            self.raw(text);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const AWKWARD: &str = "<é&\"\\\r";

    fn container_page(format: Format) -> String {
        let mut page = Page::new(format, Tier::Container, "a\"b");
        page.object(ObjectItem {
            name: AWKWARD,
            etag: "e",
            bytes: 7,
            content_type: "a/b",
            last_modified: "1709251199.00012".parse().unwrap(),
        });
        page.subdir("d/");
        String::from_utf8(page.finish()).unwrap()
    }

    #[test]
    fn names_stay_text_in_every_format() {
        assert_eq!(container_page(Format::Plain), format!("{AWKWARD}\nd/\n"));
        assert_eq!(
            serde_json::from_str::<serde_json::Value>(&container_page(Format::Json)).unwrap(),
            serde_json::json!([
                {"name": AWKWARD, "hash": "e", "bytes": 7, "content_type": "a/b",
                 "last_modified": "2024-02-29T23:59:59.000120"},
                {"subdir": "d/"},
            ])
        );
        assert_eq!(
            container_page(Format::Xml),
            "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<container name=\"a&quot;b\"><object>\
             <name>&lt;é&amp;&quot;\\&#13;</name><hash>e</hash><bytes>7</bytes>\
             <content_type>a/b</content_type>\
             <last_modified>2024-02-29T23:59:59.000120</last_modified></object>\
             <subdir name=\"d/\"><name>d/</name></subdir></container>"
        );
    }
}
