//! An operator's arguments, by the names in its schema.

use tch_guided_filter::tch::Tensor;
use tch_guided_filter::{Alignment, Backend, Border, Error, Extras, Mode, Precision, Result};

/// What an argument holds, in the field for its type.
pub struct Value<'a> {
    pub tensor: Option<Tensor>,
    pub text: &'a str,
    /// A number or a flag is the first of the two.
    pub numbers: [f64; 2],
}

pub struct Arguments<'a>(pub Vec<(&'a str, Value<'a>)>);

fn wrong(name: &'static str, given: impl ToString, needed: impl ToString) -> Error {
    Error::Argument { name, given: given.to_string(), needed: needed.to_string() }
}

impl Arguments<'_> {
    fn get(&self, name: &'static str) -> Result<&Value<'_>> {
        let found = self.0.iter().find(|argument| argument.0 == name);
        found.map(|argument| &argument.1).ok_or_else(|| wrong(name, "missing", "in the schema"))
    }

    pub fn tensor(&self, name: &'static str) -> Result<&Tensor> {
        self.get(name)?.tensor.as_ref().ok_or_else(|| wrong(name, "None", "a tensor"))
    }

    pub fn number(&self, name: &'static str) -> Result<f64> {
        Ok(self.get(name)?.numbers[0])
    }

    pub fn flag(&self, name: &'static str) -> Result<bool> {
        Ok(self.number(name)? != 0.0)
    }

    pub fn counts(&self, name: &'static str) -> Result<[usize; 2]> {
        let numbers = self.get(name)?.numbers;
        match numbers.into_iter().find(|&number| number < 0.0) {
            Some(negative) => Err(wrong(name, negative, "0 or more")),
            None => Ok(numbers.map(|number| number as usize)),
        }
    }

    fn choice<T: Copy>(&self, name: &'static str, choices: &[(&str, T)]) -> Result<T> {
        let given = self.get(name)?.text;
        choices.iter().find(|choice| choice.0 == given).map(|choice| choice.1).ok_or_else(|| {
            let names: Vec<_> = choices.iter().map(|choice| format!("{:?}", choice.0)).collect();
            wrong(name, format!("{given:?}"), names.join(" or "))
        })
    }

    pub fn mode(&self) -> Result<Mode> {
        self.choice("mode", &[("per_channel", Mode::PerChannel), ("joint", Mode::Joint)])
    }

    pub fn border(&self) -> Result<Border> {
        use Border::*;
        self.choice("border", &[("shrink", Shrink), ("reflect", Reflect), ("symmetric", Symmetric)])
    }

    pub fn precision(&self) -> Result<Precision> {
        self.choice("precision", &[("double", Precision::Double), ("single", Precision::Single)])
    }

    pub fn backend(&self) -> Result<Backend> {
        self.choice("backend", &[("auto", Backend::Auto), ("tensor", Backend::Tensor)])
    }

    pub fn alignment(&self) -> Result<Alignment> {
        Ok(if self.flag("align_corners")? { Alignment::Corners } else { Alignment::HalfPixel })
    }

    pub fn extras(&self) -> Extras<'_> {
        let extras = Extras::new();
        let extras = self.tensor("weights").map_or(extras, |weights| extras.with_weights(weights));
        self.tensor("eps_map").map_or(extras, |eps| extras.with_eps(eps))
    }
}
