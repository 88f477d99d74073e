//! Reads pickles without running them: the few calls that Swift's contain are recognised by name.

use std::collections::HashMap;

use super::Value;

const MAX_DEPTH: usize = 16;
/// Memo references can make a value far larger than its pickle.
const MAX_EXPANSION: usize = 64;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum PickleError {
    #[error("the pickle ends early")]
    Truncated,
    #[error("the pickle is malformed")]
    Malformed,
    #[error("the pickle holds something other than plain data")]
    NotData,
    #[error("the pickle nests too deeply or expands too far")]
    TooComplex,
}

use PickleError::{Malformed, NotData, TooComplex, Truncated};

type Result<T> = std::result::Result<T, PickleError>;

/// An index into [`Unpickler::nodes`]. Containers hold these, so that the memo shares as Python's does.
type Id = usize;

enum Node {
    Leaf(Value),
    List(Vec<Id>),
    /// Keys and values in turn.
    Dict(Vec<Id>),
    Callable(Callable),
}

#[derive(Clone, Copy)]
enum Callable {
    Encode,
    Bytes,
    Reconstruct,
    DictType,
}

struct Unpickler<'a> {
    input: &'a [u8],
    nodes: Vec<Node>,
    stack: Vec<Id>,
    marks: Vec<usize>,
    memo: HashMap<u32, Id>,
    budget: usize,
}

pub fn decode(input: &[u8]) -> Result<Value> {
    let mut unpickler = Unpickler {
        input,
        nodes: Vec::new(),
        stack: Vec::new(),
        marks: Vec::new(),
        memo: HashMap::new(),
        budget: input.len().saturating_mul(MAX_EXPANSION),
    };
    loop {
        match unpickler.array()? {
            [b'.'] => break,
            [opcode] => unpickler.step(opcode)?,
        }
    }
    let root = unpickler.pop()?;
    build(&unpickler.nodes, root, MAX_DEPTH, &mut unpickler.budget)
}

fn spend(budget: &mut usize, bytes: usize) -> Result<()> {
    *budget = budget.checked_sub(bytes).ok_or(TooComplex)?;
    Ok(())
}

fn build(nodes: &[Node], id: Id, depth: usize, budget: &mut usize) -> Result<Value> {
    let depth = depth.checked_sub(1).ok_or(TooComplex)?;
    spend(budget, size_of::<Value>())?;
    let mut child = |id| build(nodes, id, depth, budget);
    match &nodes[id] {
        Node::List(items) => {
            items.iter().map(|&item| child(item)).collect::<Result<_>>().map(Value::List)
        }
        Node::Dict(items) => {
            let entries = items.chunks_exact(2).map(|pair| Ok((child(pair[0])?, child(pair[1])?)));
            entries.collect::<Result<_>>().map(Value::Dict)
        }
        Node::Leaf(value) => {
            spend(budget, value.as_bytes().map_or(0, <[u8]>::len)).map(|()| value.clone())
        }
        Node::Callable(_) => Err(NotData),
    }
}

impl<'a> Unpickler<'a> {
    fn step(&mut self, opcode: u8) -> Result<()> {
        match opcode {
            0x80 => drop(self.take(1)?),
            b'(' => self.marks.push(self.stack.len()),
            b'p' | b'q' | b'r' => {
                let slot = self.slot(opcode - b'p')?;
                self.memo.insert(slot, *self.stack.last().ok_or(Malformed)?);
            }
            b'g' | b'h' | b'j' => {
                let slot = self.slot(opcode - b'g')?;
                self.stack.push(*self.memo.get(&slot).ok_or(Malformed)?);
            }
            b'a' | b's' | b'e' | b'u' => {
                let items = match opcode {
                    b'a' => self.pop_many(1)?,
                    b's' => self.pop_many(2)?,
                    _ => self.pop_marked()?,
                };
                match (&mut self.nodes[*self.stack.last().ok_or(Malformed)?], opcode) {
                    (Node::List(list), b'a' | b'e') => list.extend(items),
                    (Node::Dict(dict), b's' | b'u') if items.len() % 2 == 0 => dict.extend(items),
                    _ => return Err(Malformed),
                }
            }
            b'R' => {
                let arguments = self.pop()?;
                let callable = self.pop()?;
                let result = self.call(callable, arguments)?;
                self.stack.push(result);
            }
            _ => {
                let node = self.node(opcode)?;
                let id = self.add(node);
                self.stack.push(id);
            }
        }
        Ok(())
    }

    fn node(&mut self, opcode: u8) -> Result<Node> {
        Ok(match opcode {
            b']' | b')' => Node::List(Vec::new()),
            b'l' | b't' => Node::List(self.pop_marked()?),
            0x85..=0x87 => Node::List(self.pop_many(usize::from(opcode - 0x84))?),
            b'}' => Node::Dict(Vec::new()),
            b'd' => Node::Dict(
                Some(self.pop_marked()?).filter(|it| it.len() % 2 == 0).ok_or(Malformed)?,
            ),
            b'c' => Node::Callable(match (self.line()?, self.line()?) {
                (b"_codecs", b"encode") => Callable::Encode,
                (b"__builtin__" | b"builtins", b"bytes") => Callable::Bytes,
                (b"copy_reg" | b"copyreg", b"_reconstructor") => Callable::Reconstruct,
                (b"__builtin__" | b"builtins", b"dict")
                | (b"swift.common.header_key_dict" | b"swift.common.swob", b"HeaderKeyDict") => {
                    Callable::DictType
                }
                _ => return Err(NotData),
            }),
            _ => Node::Leaf(self.leaf(opcode)?),
        })
    }

    fn leaf(&mut self, opcode: u8) -> Result<Value> {
        Ok(match opcode {
            b'N' => Value::None,
            0x88 | 0x89 => Value::Bool(opcode == 0x88),
            b'K' => Value::Int(self.array::<1>()?[0].into()),
            b'M' => Value::Int(u16::from_le_bytes(self.array()?).into()),
            b'J' => Value::Int(i32::from_le_bytes(self.array()?).into()),
            0x8a => {
                let digits = self.counted::<1>()?;
                let mut wide =
                    [if digits.last().is_some_and(|top| top & 0x80 != 0) { 0xff } else { 0 }; 8];
                wide.get_mut(..digits.len()).ok_or(TooComplex)?.copy_from_slice(digits);
                Value::Int(i64::from_le_bytes(wide))
            }
            b'I' | b'L' => match self.line()? {
                flag @ (b"00" | b"01") => Value::Bool(flag == b"01"),
                digits => Value::Int(parse(digits.strip_suffix(b"L").unwrap_or(digits))?),
            },
            b'G' => Value::Float(f64::from_be_bytes(self.array()?)),
            b'F' => Value::Float(parse(self.line()?)?),
            b'U' | b'C' => Value::Bytes(self.counted::<1>()?.into()),
            b'T' | b'B' => Value::Bytes(self.counted::<4>()?.into()),
            b'S' => Value::Bytes(unescape_bytes(self.line()?).ok_or(Malformed)?),
            b'X' => Value::Text(parse(self.counted::<4>()?)?),
            b'V' => Value::Text(unescape_text(self.line()?).ok_or(Malformed)?),
            _ => return Err(NotData),
        })
    }

    fn call(&mut self, callable: Id, arguments: Id) -> Result<Id> {
        let (Node::Callable(callable), Node::List(arguments)) =
            (&self.nodes[callable], &self.nodes[arguments])
        else {
            return Err(Malformed);
        };
        let is_dict_type = |id: Id| matches!(self.nodes[id], Node::Callable(Callable::DictType));
        let is_latin1 =
            |id: Id| matches!(&self.nodes[id], Node::Leaf(name) if name.as_str() == Some("latin1"));
        let bytes = match (callable, &arguments[..]) {
            (Callable::Reconstruct, &[class, base, state])
                if is_dict_type(class) && is_dict_type(base) =>
            {
                return matches!(self.nodes[state], Node::Dict(_))
                    .then_some(state)
                    .ok_or(Malformed);
            }
            (Callable::Bytes, []) => Vec::new(),
            (Callable::Encode, &[text, codec]) if is_latin1(codec) => {
                let Node::Leaf(Value::Text(text)) = &self.nodes[text] else {
                    return Err(Malformed);
                };
                spend(&mut self.budget, text.len())?;
                crate::header::wire_bytes(text)
            }
            _ => return Err(NotData),
        };
        Ok(self.add(Node::Leaf(Value::Bytes(bytes))))
    }

    fn add(&mut self, node: Node) -> Id {
        self.nodes.push(node);
        self.nodes.len() - 1
    }

    fn pop(&mut self) -> Result<Id> {
        self.stack.pop().ok_or(Malformed)
    }

    fn pop_many(&mut self, count: usize) -> Result<Vec<Id>> {
        Ok(self.stack.split_off(self.stack.len().checked_sub(count).ok_or(Malformed)?))
    }

    fn pop_marked(&mut self) -> Result<Vec<Id>> {
        let mark = self.marks.pop().ok_or(Malformed)?;
        self.pop_many(self.stack.len().checked_sub(mark).ok_or(Malformed)?)
    }

    /// A memo slot: in decimal, one byte or four, by the opcode's place in its family.
    fn slot(&mut self, form: u8) -> Result<u32> {
        match form {
            0 => parse(self.line()?),
            1 => Ok(self.array::<1>()?[0].into()),
            _ => Ok(u32::from_le_bytes(self.array()?)),
        }
    }

    fn take(&mut self, count: usize) -> Result<&'a [u8]> {
        self.input.split_off(..count).ok_or(Truncated)
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        self.take(N)?.try_into().map_err(|_| Truncated)
    }

    fn counted<const WIDTH: usize>(&mut self) -> Result<&'a [u8]> {
        let count = self
            .array::<WIDTH>()?
            .iter()
            .rev()
            .fold(0, |count, &byte| count << 8 | usize::from(byte));
        self.take(count)
    }

    fn line(&mut self) -> Result<&'a [u8]> {
        let end = memchr::memchr(b'\n', self.input).ok_or(Truncated)?;
        Ok(&self.take(end + 1)?[..end])
    }
}

fn parse<T: std::str::FromStr>(bytes: &[u8]) -> Result<T> {
    str::from_utf8(bytes).ok().and_then(|text| text.parse().ok()).ok_or(Malformed)
}

fn hex(bytes: &mut &[u8], digits: usize) -> Option<u32> {
    u32::from_str_radix(str::from_utf8(bytes.split_off(..digits)?).ok()?, 16).ok()
}

/// Python 2's `repr` of a string, quotes and all.
fn unescape_bytes(quoted: &[u8]) -> Option<Vec<u8>> {
    let mut rest = quoted.get(1..quoted.len().checked_sub(1)?)?;
    let mut bytes = Vec::new();
    while let Some(&byte) = rest.split_off_first() {
        bytes.push(match byte {
            b'\\' => match *rest.split_off_first()? {
                b'n' => b'\n',
                b'r' => b'\r',
                b't' => b'\t',
                b'x' => hex(&mut rest, 2)? as u8,
                literal => literal,
            },
            _ => byte,
        });
    }
    Some(bytes)
}

/// Latin-1 with `\u` and `\U` escapes.
fn unescape_text(mut rest: &[u8]) -> Option<String> {
    let mut text = String::new();
    while let Some(&byte) = rest.split_off_first() {
        text.push(match (byte, rest) {
            (b'\\', [escape @ (b'u' | b'U'), digits @ ..]) => {
                rest = digits;
                char::from_u32(hex(&mut rest, if *escape == b'u' { 4 } else { 8 })?)?
            }
            _ => char::from(byte),
        });
    }
    Some(text)
}
