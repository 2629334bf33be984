//! The one argument of every kernel. `kernels/arguments.cuh` mirrors it.

use crate::{Border, Mode, Result};
use std::marker::PhantomData;
use tch::{Kind, Tensor};

/// Defines a C struct, and `layout()`, the C++ that asserts the same size and offsets.
macro_rules! mirrored {
    ($(#[$doc:meta])* $name:ident $(<$life:lifetime>)? { $($(#[$field_doc:meta])* $field:ident: $type:ty,)* }) => {
        $(#[$doc])*
        #[repr(C)]
        #[derive(Clone, Copy, Default)]
        pub struct $name $(<$life>)? {
            $($(#[$field_doc])* pub $field: $type,)*
        }

        impl $(<$life>)? $name $(<$life>)? {
            fn layout() -> String {
                let name = stringify!($name);
                let offsets = [$((stringify!($field), std::mem::offset_of!(Self, $field))),*];
                let checks = offsets.map(|(field, offset)| format!(" && offsetof({name}, {field}) == {offset}"));
                format!("static_assert(sizeof({name}) == {}{});\n", size_of::<Self>(), checks.concat())
            }
        }
    };
}

/// An address in a tensor that is borrowed for `'a`, or null.
#[repr(transparent)]
#[derive(Clone, Copy, Default)]
pub struct Address<'a>(pub usize, PhantomData<&'a ()>);

mirrored! {
    /// A tensor as `[N, C, maps, H, W]`. Strides are in bytes, and 0 where one entry serves all.
    View<'a> {
        data: Address<'a>,
        sample: i64,
        channel: i64,
        map: i64,
        row: i64,
        column: i64,
        /// From `data` to the end of the last value. The kernels' bounds are tested against it.
        bytes: i64,
        kind: i32,
        /// Where a packed kernel gathers this view's maps before it writes them. The kernel sets it.
        first_slot: i32,
    }
}

mirrored! {
    /// One direction of a window.
    Axis {
        len: i32,
        /// Less than the length for cut windows, and less than the period for mirrored ones.
        radius: i32,
        /// How many whole mirrored periods the window holds on each side, beyond `radius`.
        turns: f64,
        /// What the sum of an uncut window is multiplied by.
        inverse_side: f64,
    }
}

mirrored! {
    /// One direction of a bilinear interpolation.
    Taps {
        source: i32,
        target: i32,
        step: i64,
        start: i64,
        denominator: i64,
        inverse_denominator: f64,
    }
}

mirrored! {
    /// The cut of `N × channels` planes into `bands × strips` tiles of `height × width` pixels.
    Tiling {
        tiles: i64,
        channels: i64,
        bands: i32,
        strips: i32,
        height: i32,
        width: i32,
    }
}

mirrored! {
    /// Each kernel reads the fields that it needs. Flags are 0 or 1.
    Arguments<'a> {
        guide: View<'a>,
        input: View<'a>,
        /// Null if `fixed_eps` holds.
        eps: View<'a>,
        weights: View<'a>,
        /// Each image's largest weight.
        largest: View<'a>,
        /// One over each window's mean weight.
        inverse: View<'a>,
        /// The results that pass no gradient.
        spoiled: View<'a>,
        grad: View<'a>,
        /// The result of the forward pass, which the gradient of the weights needs.
        result: View<'a>,
        /// What the kernel before has written.
        planes: View<'a>,
        /// The running totals of a wide pass.
        prefix: View<'a>,
        output: View<'a>,
        /// The channel that weights add to the coefficients.
        known: View<'a>,
        to_guide: View<'a>,
        to_eps: View<'a>,
        to_weights: View<'a>,
        /// Holds `token` once the forward pass has made a NaN. Null if that is not known.
        flag: View<'a>,
        tiling: Tiling,
        y: Axis,
        x: Axis,
        rows: Taps,
        columns: Taps,
        token: i64,
        fixed_eps: f64,
        /// Below this a window's share of the largest weight, or an output's share of windows with
        /// weight, counts as none.
        least_weight: f64,
        border: i32,
        features: i32,
        /// How many input channels share a guide.
        members: i32,
        mean: i32,
        adjoint: i32,
        filtered: i32,
        averaged: i32,
        /// Whether the backward pass needs more planes than `u` and `c`.
        all_planes: i32,
        eps_by_row: i32,
        padding: i32,
    }
}

/// C++ that fails to compile unless its structs are laid out as these are.
pub fn layout_assertions() -> String {
    [View::layout(), Axis::layout(), Taps::layout(), Tiling::layout(), Arguments::layout()].concat()
}

pub fn border_number(border: Border) -> i32 {
    match border {
        Border::Shrink => 0,
        Border::Reflect => 1,
        Border::Symmetric => 2,
    }
}

impl<'a> View<'a> {
    /// An `[N, C, H, W]` tensor, with one map for each channel.
    pub fn image(tensor: &'a Tensor) -> Result<Self> {
        let (kind, size, stride) = (tensor.f_kind()?, tensor.size(), tensor.stride());
        let element = kind.elt_size_in_bytes() as i64;
        let [sample, channel, row, column] =
            [0, 1, 2, 3].map(|dim| if size[dim] > 1 { stride[dim] * element } else { 0 });
        let last: i64 = size.iter().zip(&stride).map(|(len, stride)| (len - 1) * stride).sum();
        let kind =
            [Kind::Half, Kind::BFloat16, Kind::Float].iter().position(|other| *other == kind).unwrap_or(3)
                as i32;
        let data = Address(tensor.data_ptr() as usize, PhantomData);
        Ok(Self {
            data,
            sample,
            channel,
            map: 0,
            row,
            column,
            bytes: (last + 1) * element,
            kind,
            first_slot: 0,
        })
    }

    /// An `[N, maps·channels, H, W]` tensor, in which each map has all the channels.
    pub fn maps(tensor: &'a Tensor, channels: i64) -> Result<Self> {
        let view = Self::image(tensor)?;
        Ok(Self { map: view.channel * channels, ..view })
    }

    /// A guide or an eps. In joint mode its channels are maps that every input channel sees.
    pub fn features(tensor: &'a Tensor, mode: Mode) -> Result<Self> {
        let view = Self::image(tensor)?;
        Ok(if mode == Mode::Joint { Self { channel: 0, map: view.channel, ..view } } else { view })
    }

    /// The last channel of `tensor`, for every channel and map.
    pub fn last_channel(tensor: &'a Tensor) -> Result<Self> {
        Ok(Self { channel: 0, ..Self::image(tensor)?.skip(tensor.size()[1] - 1) })
    }

    /// `view` of `tensor`, or null if there is none.
    pub fn optional(
        tensor: Option<&'a Tensor>,
        view: impl FnOnce(&'a Tensor) -> Result<Self>,
    ) -> Result<Self> {
        tensor.map_or(Ok(Self::default()), view)
    }

    /// This view without its first `channels`.
    pub fn skip(self, channels: i64) -> Self {
        let offset = channels * self.channel;
        Self { data: Address(self.data.0 + offset as usize, PhantomData), bytes: self.bytes - offset, ..self }
    }
}
