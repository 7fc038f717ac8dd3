//! The layers of `src/`, as docs/development/architecture.md describes them.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use syn::visit::{self, Visit};
use syn::{Item, UseTree};

/// Each may import only those before it.
const LAYERS: [&str; 10] =
    ["model", "support", "input", "agent", "protocol", "daemon", "server", "tools", "cli", "bin"];

fn source(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("src").join(name)
}

fn entries(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path())
}

/// The Rust files below `path`, without those of tests, which may use any layer.
fn files(path: PathBuf) -> Vec<PathBuf> {
    if path.file_stem().is_some_and(|name| name == "tests") {
        Vec::new()
    } else if path.is_dir() {
        entries(&path).flat_map(files).collect()
    } else {
        Vec::from_iter(path.extension().is_some_and(|it| it == "rs").then_some(path))
    }
}

/// What follows each `crate::` outside comments. For `crate::{..}` that is an empty name.
fn imports(code: &str) -> impl Iterator<Item = &str> {
    let lines = code.lines().filter(|line| !line.trim_start().starts_with("//"));
    let paths = lines.flat_map(|line| line.split("crate::").skip(1));
    paths.filter_map(|path| path.split(|c: char| !c.is_alphanumeric() && c != '_').next())
}

/// A path such as `crate::model::Fix`, or a module's path below the crate.
type Names = Vec<String>;

fn names(path: &str, separator: &str) -> Names {
    path.split(separator).filter(|name| !name.is_empty()).map(String::from).collect()
}

/// What one module defines and mentions, outside its tests.
#[derive(Default)]
struct Module {
    defined: BTreeSet<String>,
    /// The path that each name of a `use` stands for.
    imported: BTreeMap<String, Names>,
    globs: Vec<Names>,
    mentioned: BTreeSet<Names>,
    inline_modules: Vec<(String, Module)>,
}

impl Module {
    fn import(&mut self, mut path: Names, tree: &UseTree) {
        let (item, name) = match tree {
            UseTree::Path(step) => {
                path.push(step.ident.to_string());
                return self.import(path, &step.tree);
            }
            UseTree::Group(group) => {
                return group.items.iter().for_each(|tree| self.import(path.clone(), tree));
            }
            UseTree::Glob(_) => {
                self.mentioned.insert(path.clone());
                return self.globs.push(path);
            }
            UseTree::Name(plain) => (&plain.ident, None),
            UseTree::Rename(renamed) => (&renamed.ident, Some(renamed.rename.to_string())),
        };
        path.extend((item != "self").then(|| item.to_string()));
        self.imported.insert(name.unwrap_or(path[path.len() - 1].clone()), path.clone());
        self.mentioned.insert(path);
    }
}

impl Visit<'_> for Module {
    fn visit_item(&mut self, item: &Item) {
        let (attributes, name) = match item {
            Item::Const(item) => (&item.attrs, Some(&item.ident)),
            Item::Enum(item) => (&item.attrs, Some(&item.ident)),
            Item::Fn(item) => (&item.attrs, Some(&item.sig.ident)),
            Item::Static(item) => (&item.attrs, Some(&item.ident)),
            Item::Struct(item) => (&item.attrs, Some(&item.ident)),
            Item::Trait(item) => (&item.attrs, Some(&item.ident)),
            Item::Type(item) => (&item.attrs, Some(&item.ident)),
            Item::Impl(item) => (&item.attrs, None),
            Item::Mod(item) => (&item.attrs, None),
            Item::Use(item) => (&item.attrs, None),
            _ => return visit::visit_item(self, item),
        };
        let mut lists =
            attributes.iter().filter_map(|attribute| attribute.meta.require_list().ok());
        if !lists.any(|list| list.path.is_ident("cfg") && list.tokens.to_string() == "test") {
            self.defined.extend(name.map(ToString::to_string));
            visit::visit_item(self, item);
        }
    }

    fn visit_item_mod(&mut self, item: &syn::ItemMod) {
        if let Some((_, items)) = &item.content {
            let mut module = Self::default();
            items.iter().for_each(|item| module.visit_item(item));
            self.inline_modules.push((item.ident.to_string(), module));
        }
    }

    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        if item.leading_colon.is_none() {
            self.import(Names::new(), &item.tree);
        }
    }

    fn visit_path(&mut self, path: &syn::Path) {
        if path.leading_colon.is_none() {
            self.mentioned.insert(path.segments.iter().map(|it| it.ident.to_string()).collect());
        }
        visit::visit_path(self, path);
    }

    /// A macro's arguments have no grammar, so whatever looks like a path counts as one.
    fn visit_macro(&mut self, call: &syn::Macro) {
        let text = call.tokens.to_string().replace(" ::", "::").replace(":: ", "::");
        let words = text.split(|c: char| !c.is_alphanumeric() && !"_:".contains(c));
        self.mentioned.extend(words.filter(|it| it.contains("::")).map(|it| names(it, "::")));
        self.visit_path(&call.path);
    }
}

#[derive(Default)]
struct Crate(BTreeMap<Names, Module>);

impl Crate {
    fn read() -> Self {
        let mut all = Self::default();
        for file in files(source("")) {
            let name = file.strip_prefix(source("")).unwrap().to_str().unwrap();
            all.add_file(name, &fs::read_to_string(&file).unwrap());
        }
        all
    }

    fn add_file(&mut self, name: &str, code: &str) {
        let mut path = names(name.trim_end_matches(".rs"), "/");
        path.pop_if(|last| last == "mod" || name == "lib.rs");
        let mut module = Module::default();
        module.visit_file(&syn::parse_file(code).expect(name));
        self.add(path, module);
    }

    fn add(&mut self, path: Names, mut module: Module) {
        for (name, inner) in module.inline_modules.drain(..) {
            self.add([&path[..], &[name]].concat(), inner);
        }
        self.0.insert(path, module);
    }

    /// The module that defines what `path` means in the module `at`, through any re-exports.
    /// `None` for another crate's item and for a local variable.
    fn resolve(&self, at: &[String], path: &[String], depth: usize) -> Option<Names> {
        let Some((first, rest)) = path.split_first() else { return Some(at.to_vec()) };
        // Globs may import each other, so the search needs an end.
        let (module, depth) = (self.0.get(at)?, depth.checked_sub(1)?);
        let child = [at, &path[..1]].concat();
        match first.as_str() {
            "crate" => self.resolve(&[], rest, depth),
            "self" => self.resolve(at, rest, depth),
            "super" => self.resolve(at.split_last()?.1, rest, depth),
            _ if self.0.contains_key(&child) => self.resolve(&child, rest, depth),
            _ if module.defined.contains(first) => Some(at.to_vec()),
            _ => match module.imported.get(first) {
                Some(import) => self.resolve(at, &[import, rest].concat(), depth),
                None => module.globs.iter().filter(|glob| glob[0] != *first).find_map(|glob| {
                    self.resolve(&self.resolve(at, glob, depth / 2)?, path, depth)
                }),
            },
        }
    }

    /// For each folder, which of its files and folders imports which other, with one example.
    /// The folder's own `mod.rs` is their parent, and no sibling.
    fn sibling_imports(&self) -> BTreeMap<String, BTreeMap<(String, String), String>> {
        let mut folders = BTreeMap::<_, BTreeMap<_, _>>::new();
        for (from, module) in &self.0 {
            for path in &module.mentioned {
                let Some(to) = self.resolve(from, path, 32) else { continue };
                let Some(fork) = from.iter().zip(&to).position(|(a, b)| a != b) else { continue };
                let example = format!("{} uses {}", from.join("/"), path.join("::"));
                let imports = folders.entry(from[..fork].join("/")).or_default();
                imports.insert((from[fork].clone(), to[fork].clone()), example);
            }
        }
        folders
    }

    /// Each largest set of siblings that all reach each other, with the imports among them.
    fn circles(&self) -> BTreeMap<(String, Names), Vec<String>> {
        let mut circles = BTreeMap::<_, Vec<_>>::new();
        for (folder, imports) in self.sibling_imports() {
            let reached_from = |start| {
                let (mut reached, mut waiting) = (BTreeSet::new(), Vec::<&String>::from([start]));
                while let Some(sibling) = waiting.pop() {
                    let next = imports.keys().filter(|(from, _)| from == sibling);
                    waiting.extend(next.map(|(_, to)| to).filter(|to| reached.insert(*to)));
                }
                reached
            };
            for ((from, to), example) in &imports {
                let mut circle = reached_from(to);
                if circle.contains(from) {
                    circle.retain(|sibling| reached_from(sibling).contains(from));
                    let key = (folder.clone(), circle.into_iter().cloned().collect());
                    circles.entry(key).or_default().push(example.clone());
                }
            }
        }
        circles
    }
}

#[test]
fn the_top_of_the_source_is_the_layers_and_nothing_else() {
    let expected: BTreeSet<_> = LAYERS.into_iter().chain(["lib.rs"]).map(source).collect();
    assert_eq!(entries(&source("")).collect::<BTreeSet<_>>(), expected);
}

#[test]
fn imports_point_only_to_lower_layers() {
    let mut faults = Vec::new();
    for (height, layer) in LAYERS.into_iter().enumerate() {
        for file in files(source(layer)) {
            let code = fs::read_to_string(&file).unwrap();
            let wrong = imports(&code).filter(|name| !LAYERS[..=height].contains(name));
            faults.extend(wrong.map(|name| format!("{}: crate::{name}", file.display())));
        }
    }
    assert!(faults.is_empty(), "{faults:#?}");
}

/// The folders of `src/protocol`, but for the one that the adapters share.
fn adapters() -> Vec<String> {
    let folders = entries(&source("protocol")).filter(|path| path.is_dir());
    let names = folders.map(|path| path.file_name().unwrap().to_str().unwrap().to_owned());
    let adapters = Vec::from_iter(names.filter(|name| name != "location_configuration"));
    assert!(adapters.len() >= 2, "{adapters:?}");
    adapters
}

/// The words of a text in lower case, each between spaces. `SIPPeer2` is ` sip peer `.
fn words(text: &str) -> String {
    let letters = Vec::from_iter(format!(" {text}  ").chars());
    let mut words = String::from(" ");
    for &[before, letter, after] in letters.array_windows() {
        let begins_word = letter.is_uppercase() && (before.is_lowercase() || after.is_lowercase());
        if (begins_word || !letter.is_alphabetic()) && !words.ends_with(' ') {
            words.push(' ');
        }
        words.extend(letter.to_lowercase().filter(|it| it.is_alphabetic()));
    }
    words
}

/// What ties a file of the core to a protocol.
fn ties(code: &str, adapters: &[String]) -> Vec<String> {
    let (lower, words) = (code.to_lowercase(), words(&without_tests(code)));
    let of_http = ["http", "gzip", "statuscode", "callback", "24.283"].map(String::from);
    let mut ties = Vec::from_iter(of_http.into_iter().filter(|word| lower.contains(word)));
    ties.extend(adapters.iter().filter(|name| words.contains(&self::words(name))).cloned());
    if without_tests(code).replace(char::is_whitespace, "").contains("feature=") {
        ties.push("feature =".into());
    }
    ties
}

/// Relies on rustfmt, which puts the brace that ends a module at the start of a line.
fn without_tests(code: &str) -> String {
    let Some((before, tests)) = code.split_once("#[cfg(test)]\nmod tests {") else {
        return code.into();
    };
    format!("{before}{}", tests.split_once("\n}").unwrap().1)
}

#[test]
fn the_core_names_no_protocol_and_is_compiled_for_none() {
    let (adapters, mut faults) = (adapters(), Vec::new());
    for file in files(source("agent")) {
        let ties = ties(&fs::read_to_string(&file).unwrap(), &adapters);
        faults.extend(ties.iter().map(|tie| format!("{} has {tie:?}", file.display())));
    }
    assert!(faults.is_empty(), "{faults:#?}");
}

#[test]
fn a_protocol_is_found_as_a_whole_word_outside_tests() {
    let ties = |code| ties(code, &["sip".into(), "two_words".into()]);
    for code in ["// over SIP.", "is_sip_up", "SipPeer", "OverSIP", "SIPPeer", "#[doc = \"sip\"]"] {
        assert_eq!(ties(code), ["sip"], "{code}");
    }
    assert_eq!(ties("struct TwoWords;"), ["two_words"]);
    assert_eq!(ties("#[cfg(any(test, feature\n= \"tools\"))]"), ["feature ="]);
    assert_eq!(ties("#[cfg(test)]\nmod tests {\n}\nfn sip() {}"), ["sip"]);
    assert!(ties("// gossip, a feature\n#[cfg(test)]\nmod tests {\n    // SIP\n}").is_empty());
}

#[test]
fn no_adapter_imports_another() {
    let adapters = adapters();
    let mut imports = Crate::read().sibling_imports().remove("protocol").unwrap_or_default();
    // What the adapters share must not import one either, or the others would through it.
    imports.retain(|(_, to), _| adapters.contains(to));
    assert!(imports.is_empty(), "{imports:#?}");
}

#[test]
fn an_import_is_found_wherever_it_stands() {
    let code = "use crate::cli::A;\n// crate::tools\nf(crate::server::b(), crate::Agent);";
    assert_eq!(Vec::from_iter(imports(code)), ["cli", "server", "Agent"]);
}

#[test]
fn no_siblings_import_each_other_in_a_circle() {
    let circles = Crate::read().circles();
    assert!(circles.is_empty(), "{circles:#?}");
}

#[test]
fn a_circle_is_found_however_its_imports_are_written() {
    let circles = |last: &str| {
        let mut all = Crate::default();
        for (name, code) in [
            ("lib.rs", ""),
            ("top/mod.rs", "pub use self::a::A as Renamed; pub use a::*; struct Parent(c::C);"),
            ("top/a.rs", "use super::{\n    Parent,\n    b::{self, B},\n}; pub struct A;"),
            ("top/b/mod.rs", "pub struct B;"),
            ("top/b/inner.rs", "fn f() -> Vec<crate::top::c::C> {}"),
            ("top/bystander.rs", "use super::a::A;"),
            ("top/c.rs", &format!("pub struct C; {last}")),
        ] {
            all.add_file(name, code);
        }
        Vec::from_iter(all.circles().into_keys())
    };
    for closing in [
        "use super::a::A;",
        "use crate::top::Renamed;",
        "use super::A;",
        "use super::*; fn f(_: Renamed) {}",
        "use crate::top; fn f() { top::a::A::new(); }",
        "fn f() { assert!(super::a::A::holds()); }",
        "mod inner { use super::super::a::A; }",
    ] {
        assert_eq!(circles(closing), [("top".into(), names("a b c", " "))], "{closing}");
    }
    for harmless in [
        "// use super::a::A;",
        "use super::Parent;",
        "use another_crate::a::A;",
        "#[cfg(test)] mod tests { use crate::top::a::A; }",
    ] {
        assert_eq!(circles(harmless), [], "{harmless}");
    }
}
