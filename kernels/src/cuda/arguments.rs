//! The one argument of every kernel. `kernels/arguments.cuh` mirrors it.

use crate::finite::Flag;
use crate::{Border, Mode, View as Image};
use std::marker::PhantomData;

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

/// An address in an image that is borrowed for `'a`, or null.
#[repr(transparent)]
#[derive(Clone, Copy, Default)]
pub struct Address<'a>(pub usize, PhantomData<&'a ()>);

mirrored! {
    /// An image as `[N, C, maps, H, W]`. Strides are in bytes, and 0 where one entry serves all.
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
    /// [`Samples`](crate::Samples), with the first centre and the step in units of 2⁻⁴⁰ pixels.
    Places {
        count: i32,
        among: i32,
        first: i64,
        step: i64,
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
        /// The results that pass no gradient, or that pass it to a bound.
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
        /// The buffers of enlarging. Each band's mean and scale, or null if `statistics` holds.
        standards: View<'a>,
        /// The guide's cell means, and its pixels.
        low: View<'a>,
        pixels: View<'a>,
        /// The lines of each channel, and what the windows give to the guide's gradient.
        maps: View<'a>,
        shares: View<'a>,
        /// Each tile's share of the parameters' gradients, and of a band's sums.
        partial: View<'a>,
        totals: View<'a>,
        tiling: Tiling,
        y: Axis,
        x: Axis,
        rows: Taps,
        columns: Taps,
        guide_in_image: [Places; 2],
        guide_in_cells: [Places; 2],
        output_in_guide: [Places; 2],
        output_in_cells: [Places; 2],
        statistics: [[f32; 2]; 3],
        /// The coarse map's batch and channels, and the tiles of a sample that `partial` has.
        samples: i32,
        channels: i32,
        parts: i32,
        classes: i32,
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
        /// Whether a sum adds to what is there.
        adding: i32,
    }
}

/// C++ that fails to compile unless its structs are laid out as these are.
pub fn layout_assertions() -> String {
    [View::layout(), Axis::layout(), Taps::layout(), Places::layout(), Tiling::layout(), Arguments::layout()]
        .concat()
}

pub fn border_number(border: Border) -> i32 {
    match border {
        Border::Shrink => 0,
        Border::Reflect => 1,
        Border::Symmetric => 2,
    }
}

/// The batch, channels, height and width.
pub fn size4(image: Image) -> [i64; 4] {
    [0, 1, 3, 4].map(|dim| image.size[dim] as i64)
}

/// The height and width.
pub fn extent(image: Image) -> [i64; 2] {
    [3, 4].map(|dim| image.size[dim] as i64)
}

impl<'a> View<'a> {
    /// With one map for each channel.
    pub fn image(image: Image<'a>) -> Self {
        let [sample, channel, _, row, column] =
            image.stride.map(|stride| (stride * image.kind.bytes()) as i64);
        let (data, bytes) = (
            Address(image.data.expose_provenance(), PhantomData),
            (image.span() * image.kind.bytes()) as i64,
        );
        Self { data, sample, channel, map: 0, row, column, bytes, kind: image.kind as i32, first_slot: 0 }
    }

    /// `[N, maps·channels, H, W]`, in which each map has all the channels.
    pub fn maps(image: Image<'a>, channels: i64) -> Self {
        Self { map: Self::image(image).channel * channels, ..Self::image(image) }
    }

    /// A guide or an eps. In joint mode its channels are maps that every input channel sees.
    pub fn features(image: Image<'a>, mode: Mode) -> Self {
        let view = Self::image(image);
        if mode == Mode::Joint { Self { channel: 0, map: view.channel, ..view } } else { view }
    }

    /// The last channel, for every channel and map.
    pub fn last_channel(image: Image<'a>) -> Self {
        Self { channel: 0, ..Self::image(image).skip(image.size[1] as i64 - 1) }
    }

    /// Dense planes of bytes at `data`.
    pub fn bytes(data: *mut u8, [batch, channels, height, width]: [i64; 4]) -> Self {
        let (data, sample) = (Address(data.expose_provenance(), PhantomData), channels * height * width);
        Self {
            data,
            sample,
            channel: height * width,
            row: width,
            column: 1,
            bytes: batch * sample,
            ..Self::default()
        }
    }

    /// `view` of `image`, or null if there is none.
    pub fn optional(image: Option<Image<'a>>, view: impl FnOnce(Image<'a>) -> Self) -> Self {
        image.map(view).unwrap_or_default()
    }

    /// This view without its first `channels`.
    pub fn skip(self, channels: i64) -> Self {
        self.from(channels * self.channel)
    }

    /// This view from so many bytes on.
    pub fn from(self, offset: i64) -> Self {
        Self { data: Address(self.data.0 + offset as usize, PhantomData), bytes: self.bytes - offset, ..self }
    }
}

impl Arguments<'_> {
    /// These arguments with `flag`, if there is one.
    pub fn flagged(self, flag: Option<Flag>) -> Self {
        let Some(Flag { address, token, .. }) = flag else { return self };
        Self {
            flag: View { data: Address(address, PhantomData), bytes: 8, ..View::default() },
            token,
            ..self
        }
    }
}
