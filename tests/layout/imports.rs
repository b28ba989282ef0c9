//! Finds which source files use which. A name counts for the file that defines it, not for one that
//! re-exports it.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use proc_macro2::{TokenStream, TokenTree};
use syn::visit::{self, Visit};
use syn::{Attribute, ItemFn, ItemMod, ItemUse, UseTree, Visibility};

/// Texts by their path below `src/`.
pub type Sources = BTreeMap<String, String>;
/// For each file, the others that it uses.
pub type Imports = BTreeMap<String, BTreeSet<String>>;

type Segments = Vec<String>;

#[derive(Default)]
struct Module {
    file: String,
    /// What each `use` brings into scope.
    aliases: BTreeMap<String, Segments>,
    /// Every path that its code mentions.
    paths: Vec<Segments>,
}

pub fn read(root: &Path) -> Sources {
    let mut sources = Sources::new();
    let mut folders = vec![root.to_owned()];
    while let Some(folder) = folders.pop() {
        for entry in std::fs::read_dir(folder).unwrap() {
            let path = entry.unwrap().path();
            if path.is_dir() {
                folders.push(path);
            } else if path.extension().is_some_and(|extension| extension == "rs") {
                let name = path.strip_prefix(root).unwrap().display().to_string();
                sources.insert(name, std::fs::read_to_string(&path).unwrap());
            }
        }
    }
    sources
}

pub fn of(sources: &Sources) -> Imports {
    let mut tree = Tree {
        sources,
        modules: BTreeMap::new(),
        current: Vec::new(),
    };
    tree.add_file("main.rs");

    let mut imports = Imports::new();
    for (name, module) in &tree.modules {
        let used = module.paths.iter().map(|path| tree.resolve(name, path));
        let others = used.filter(|&file| file != module.file).map(str::to_owned);
        imports
            .entry(module.file.clone())
            .or_default()
            .extend(others);
    }
    imports
}

struct Tree<'a> {
    sources: &'a Sources,
    modules: BTreeMap<Segments, Module>,
    /// The module being visited.
    current: Segments,
}

impl Tree<'_> {
    /// The file that defines what `path` names in `module`. A path into another crate stays in its
    /// own file.
    fn resolve(&self, module: &[String], path: &[String]) -> &str {
        let here = &self.modules[module];
        let Some((first, rest)) = path.split_first() else {
            return &here.file;
        };
        let child = [module, std::slice::from_ref(first)].concat();
        match first.as_str() {
            "crate" => self.resolve(&[], rest),
            "self" => self.resolve(module, rest),
            "super" => self.resolve(&module[..module.len() - 1], rest),
            _ if self.modules.contains_key(&child) => self.resolve(&child, rest),
            _ => match here.aliases.get(first) {
                Some(target) if target[0] != *first => {
                    self.resolve(module, &[target, rest].concat())
                }
                _ => &here.file,
            },
        }
    }

    fn add_file(&mut self, file: &str) {
        self.module().file = file.to_owned();
        self.visit_file(&syn::parse_file(&self.sources[file]).expect(file));
    }

    fn module(&mut self) -> &mut Module {
        self.modules.entry(self.current.clone()).or_default()
    }

    fn add_use(&mut self, tree: &UseTree, mut path: Segments, is_re_export: bool) {
        let alias = match tree {
            UseTree::Path(step) => {
                path.push(step.ident.to_string());
                return self.add_use(&step.tree, path, is_re_export);
            }
            UseTree::Group(group) => {
                for item in &group.items {
                    self.add_use(item, path.clone(), is_re_export);
                }
                return;
            }
            UseTree::Glob(_) => None,
            UseTree::Name(name) if name.ident == "self" => path.last().cloned(),
            UseTree::Name(name) => {
                path.push(name.ident.to_string());
                path.last().cloned()
            }
            UseTree::Rename(rename) => {
                path.push(rename.ident.to_string());
                Some(rename.rename.to_string())
            }
        };
        // A folder that only passes on a name from one of its files does not depend on that file.
        if !(is_re_export && path[0] == "self") {
            self.module().paths.push(path.clone());
        }
        self.module()
            .aliases
            .extend(alias.map(|alias| (alias, path)));
    }

    /// A macro's arguments are not parsed, so its paths are picked from the tokens.
    fn add_tokens(&mut self, tokens: TokenStream) {
        let mut path = Segments::new();
        let mut colons = 0;
        for token in tokens {
            match token {
                TokenTree::Punct(mark) if mark.as_char() == ':' => colons += 1,
                TokenTree::Ident(name) => {
                    if std::mem::take(&mut colons) != 2 {
                        self.add_path(std::mem::take(&mut path));
                    }
                    path.push(name.to_string());
                }
                TokenTree::Group(group) => self.add_tokens(group.stream()),
                _ => colons = 0,
            }
        }
        self.add_path(path);
    }

    fn add_path(&mut self, path: Segments) {
        // A lone lower-case name is a variable or a `pub(super)`, even where a module has that name
        // too.
        let is_type = |name: &String| name.starts_with(char::is_uppercase);
        if path.len() > 1 || path.iter().any(is_type) {
            self.module().paths.push(path);
        }
    }
}

fn is_for_tests(attributes: &[Attribute]) -> bool {
    let mut lists = attributes
        .iter()
        .filter_map(|each| each.meta.require_list().ok());
    lists.any(|list| list.path.is_ident("cfg") && list.tokens.to_string() == "test")
}

impl<'ast> Visit<'ast> for Tree<'_> {
    fn visit_item_mod(&mut self, item: &'ast ItemMod) {
        if is_for_tests(&item.attrs) {
            return;
        }
        let outer_file = self.module().file.clone();
        self.current.push(item.ident.to_string());
        let stem = self.current.join("/");
        if item.content.is_some() {
            self.module().file = outer_file;
            visit::visit_item_mod(self, item);
        } else if self.sources.contains_key(&format!("{stem}.rs")) {
            self.add_file(&format!("{stem}.rs"));
        } else {
            self.add_file(&format!("{stem}/mod.rs"));
        }
        self.current.pop();
    }

    fn visit_item_fn(&mut self, item: &'ast ItemFn) {
        if !is_for_tests(&item.attrs) {
            visit::visit_item_fn(self, item);
        }
    }

    fn visit_item_use(&mut self, item: &'ast ItemUse) {
        if !is_for_tests(&item.attrs) {
            let is_re_export = !matches!(item.vis, Visibility::Inherited);
            self.add_use(&item.tree, Vec::new(), is_re_export);
        }
    }

    fn visit_path(&mut self, path: &'ast syn::Path) {
        self.add_path(
            path.segments
                .iter()
                .map(|step| step.ident.to_string())
                .collect(),
        );
        visit::visit_path(self, path);
    }

    fn visit_macro(&mut self, call: &'ast syn::Macro) {
        self.add_tokens(call.tokens.clone());
        visit::visit_macro(self, call);
    }
}
