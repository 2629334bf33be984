//! OpenEXR. Reading picks one layer's channels, and places them in the display window.

use super::faults::{Fallible, Limit, damaged, unsupported};
use super::metadata::Numbering;
use super::{Picture, Samples};
use crate::atomic::Cause;
use exr::block::reader::ChunksReader;
use exr::meta::attribute::SampleType;
use exr::meta::header::Header;
use exr::prelude::{AnyChannel, AnyChannels, FlatSamples, Image, WritableImage, f16};
use std::io::{Read, Seek, Write};
use tch::{Tensor, kind::FLOAT_CPU};

/// The channels of one part of the file whose names start alike.
struct Layer {
    part: usize,
    name: String,
    /// The last word of each channel's name, and its place in the part.
    channels: Vec<(String, usize)>,
}

impl Layer {
    /// The channel that has this name, or its first letter for a name.
    fn find(&self, name: &str) -> Option<usize> {
        let matches = |own: &str| [name, &name[..1]].iter().any(|name| own.eq_ignore_ascii_case(name));
        self.channels.iter().find(|(own, _)| matches(own)).map(|channel| channel.1)
    }

    /// Those of red, green and blue that it has, in that order. The file sorts them by name.
    fn colours(&self) -> Vec<usize> {
        ["red", "green", "blue"].into_iter().filter_map(|name| self.find(name)).collect()
    }

    /// The channels of the image, and its alpha.
    fn choose(&self) -> (Vec<usize>, Option<usize>) {
        let alpha = self.find("alpha").filter(|_| self.channels.len() > 1);
        // Beside X, a channel Y is a coordinate and not the luminance.
        let grey = self.find("Y").filter(|_| self.find("X").is_none()).map(|index| vec![index]);
        let rest = || self.channels.iter().map(|channel| channel.1).filter(|&index| Some(index) != alpha);
        (
            Some(self.colours())
                .filter(|colours| colours.len() > 1)
                .or(grey)
                .unwrap_or_else(|| rest().collect()),
            alpha,
        )
    }

    /// Least for the finished picture, which renderers store beside its passes.
    fn rank(&self) -> (bool, bool) {
        let name = self.name.to_lowercase();
        let is_final =
            name.is_empty() || ["combined", "beauty", "rgba"].iter().any(|word| name.ends_with(word));
        (self.colours().len() < 3, !is_final)
    }
}

fn layers(headers: &[Header]) -> Vec<Layer> {
    let mut layers: Vec<Layer> = Vec::new();
    for (part, header) in headers.iter().enumerate() {
        let of_part = header.own_attributes.layer_name.as_ref().map(ToString::to_string).unwrap_or_default();
        for (index, channel) in header.channels.list.iter().enumerate() {
            let full = channel.name.to_string();
            let (name, last) = full.rsplit_once('.').unwrap_or((&of_part, &full));
            match layers.iter_mut().find(|layer| layer.part == part && layer.name == name) {
                Some(layer) => layer.channels.push((last.to_owned(), index)),
                None => layers.push(Layer {
                    part,
                    name: name.to_owned(),
                    channels: vec![(last.to_owned(), index)],
                }),
            }
        }
    }
    layers
}

fn explain(error: exr::error::Error) -> Cause {
    match error {
        exr::error::Error::NotSupported(cause) => unsupported(cause),
        other => damaged(other),
    }
}

pub fn read(file: impl Read + Seek, limit: Limit) -> Fallible<Picture> {
    let reader = exr::block::read(file, false).map_err(explain)?;
    let (layers, headers) = (layers(reader.headers()), reader.headers().to_vec());
    let layer = layers.iter().min_by_key(|layer| (headers[layer.part].deep, layer.rank()));
    let layer = layer.ok_or_else(|| damaged("it has no channels"))?;
    let (header, (colours, alpha)) = (&headers[layer.part], layer.choose());
    if header.deep || header.channels.list.iter().any(|channel| channel.sampling.area() != 1) {
        return Err(unsupported("an EXR with deep data or subsampled colour"));
    }
    for size in [header.layer_size, header.shared_attributes.display_window.size] {
        limit.check_bands(size.width() as u64, size.height() as u64, colours.len() as u64)?;
    }
    let wanted: Vec<_> = colours.iter().copied().chain(alpha).collect();
    let planes =
        displayed(&Tensor::f_from_slice(&samples(reader, layer.part, &wanted).map_err(explain)?)?, header)?;
    let count = colours.len() as i64;
    let mut picture = Picture::new(planes.f_narrow(1, 0, count)?, Samples::Float);
    picture.alpha = alpha.map(|_| planes.f_narrow(1, count, 1)).transpose()?;
    picture.metadata.chromaticities = header.shared_attributes.chromaticities;
    // From 2²⁴ on, f32 has no odd numbers.
    let has_integers = wanted.iter().any(|&index| header.channels.list[index].sample_type == SampleType::U32);
    if has_integers && planes.f_max()?.f_double_value(&[])? >= f64::from(1 << 24) {
        picture.metadata.numbering.lost = Some(Numbering::ROUNDED);
    }
    picture.unmultiply()?;
    let other_layers = layers.iter().filter(|other| !std::ptr::eq(*other, layer)).map(|other| &other.name);
    let unused = layer.channels.iter().filter(|(_, index)| !colours.contains(index) && Some(*index) != alpha);
    let names: Vec<_> =
        other_layers.chain(unused.map(|channel| &channel.0)).map(|name| format!("'{name}'")).collect();
    picture
        .metadata
        .left_out
        .extend((!names.is_empty()).then(|| format!("its channels {}", names.join(", "))));
    Ok(picture)
}

/// The `wanted` channels of one part, one after the other. No other part is decoded, and no other channel kept.
fn samples(
    reader: exr::block::reader::Reader<impl Read + Seek>,
    part: usize,
    wanted: &[usize],
) -> exr::error::Result<Vec<f32>> {
    let (size, channels) = (reader.headers()[part].layer_size, reader.headers()[part].channels.clone());
    let mut values = vec![0.0; wanted.len() * size.area()];
    let chunks =
        reader.filter_chunks(false, |_, _, block| block.layer == part && block.level == (0, 0).into())?;
    chunks.decompress_sequential(false, |_, block| {
        for line in block.lines(&channels) {
            let Some(plane) = wanted.iter().position(|&channel| channel == line.location.channel) else {
                continue;
            };
            let start = plane * size.area() + line.location.position.flat_index_for_size(size);
            let row = values.get_mut(start..start + line.location.sample_count);
            let row = row.ok_or(exr::error::Error::Invalid("a block's position".into()))?.iter_mut();
            match channels.list[line.location.channel].sample_type {
                SampleType::F16 => row
                    .zip(line.read_samples::<f16>())
                    .try_for_each(|(to, from)| from.map(|from| *to = from.into())),
                SampleType::F32 => {
                    row.zip(line.read_samples::<f32>()).try_for_each(|(to, from)| from.map(|from| *to = from))
                }
                SampleType::U32 => row
                    .zip(line.read_samples::<u32>())
                    .try_for_each(|(to, from)| from.map(|from| *to = from as f32)),
            }?;
        }
        Ok(())
    })?;
    Ok(values)
}

/// `planes` are the picture's one to four channels, and then its alpha. Grey is stored as RGB.
pub fn write(picture: &Picture, planes: &[Vec<f32>], file: impl Write + Seek) -> Fallible<()> {
    let (order, [height, width]) =
        (if picture.pixels.size()[1] == 1 { [0, 0, 0, 1] } else { [0, 1, 2, 3] }, picture.extent());
    let channel = |(name, index): (&str, usize)| {
        Some(AnyChannel::new(name, FlatSamples::F32(planes.get(index)?.clone())))
    };
    let channels =
        AnyChannels::sort(["R", "G", "B", "A"].into_iter().zip(order).filter_map(channel).collect());
    let mut image = Image::from_channels((width as usize, height as usize), channels);
    image.attributes.chromaticities = picture.metadata.chromaticities;
    Ok(image.write().non_parallel().to_buffered(file)?)
}

/// The display window, from the flat `values` of the data window. What that does not cover is 0.
fn displayed(values: &Tensor, header: &Header) -> Fallible<Tensor> {
    let (data, display) = (header.data_window(), header.shared_attributes.display_window);
    let mut source = values.f_view([1, -1, data.size.height() as i64, data.size.width() as i64])?;
    if data == display {
        return Ok(source);
    }
    let size = [1, source.size()[1], display.size.height() as i64, display.size.width() as i64];
    let whole = Tensor::f_zeros(size, FLOAT_CPU)?;
    let mut target = whole.shallow_clone();
    let corners =
        [(2, data.position.y(), display.position.y()), (3, data.position.x(), display.position.x())];
    for (dim, from, to) in corners {
        let offset = i64::from(from) - i64::from(to);
        let (start, end) = (offset.max(0), (offset + source.size()[dim]).min(size[dim]));
        if start >= end {
            return Ok(whole);
        }
        source = source.f_narrow(dim as i64, start - offset, end - start)?;
        target = target.f_narrow(dim as i64, start, end - start)?;
    }
    target.f_copy_(&source)?;
    Ok(whole)
}
