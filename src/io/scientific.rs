//! What the `image` crate leaves out of TIFF and EXR: chiefly one channel of floats, as depth maps have.

use super::decode::{Limit, damaged};
use super::{Fallible, Picture, Samples};
use exr::prelude::{ReadChannels, ReadLayers};
use std::io::{Read, Seek, Write};
use std::path::Path;
use tch::Tensor;
use tiff::decoder::{Decoder, DecodingResult, Limits};

/// `None` if the file is some other kind of TIFF.
pub fn read_tiff(file: impl Read + Seek, limit: Limit) -> Fallible<Option<Picture>> {
    let mut decoder = Decoder::new(file).map_err(damaged)?.with_limits(Limits::unlimited());
    let (width, height) = decoder.dimensions()?;
    if decoder.more_images() {
        // A smaller second image is only a preview.
        if decoder.next_image().is_ok() && decoder.dimensions()? == (width, height) {
            return Err("it has several pages; save each as a file of its own".into());
        }
        decoder.seek_to_image(0).map_err(damaged)?;
    }
    if !matches!(decoder.colortype(), Ok(tiff::ColorType::Gray(32 | 64))) {
        return Ok(None);
    }
    limit.check(width.into(), height.into())?;
    let values = match decoder.read_image().map_err(damaged)? {
        DecodingResult::F32(values) => Tensor::f_from_slice(&values)?,
        DecodingResult::F64(values) => Tensor::f_from_slice(&values)?,
        _ => return Err("32-bit integer TIFF is not supported; save it with 16 bits or as floats".into()),
    };
    Ok(Some(Picture::from_stored(&values.f_view([1, 1, height.into(), width.into()])?, Samples::Float)?))
}

/// The `image` crate drops a profile that is large for its picture.
pub fn tiff_profile(file: impl Read + Seek) -> Option<Vec<u8>> {
    Decoder::new(file).ok()?.get_tag_u8_vec(tiff::tags::Tag::IccProfile).ok()
}

pub fn write_tiff(file: impl Write + Seek, values: &[f32], width: u32, height: u32) -> Fallible<()> {
    Ok(tiff::encoder::TiffEncoder::new(file)?
        .write_image::<tiff::encoder::colortype::Gray32Float>(width, height, values)?)
}

/// `None` if the file has several channels.
pub fn read_exr(path: &Path, limit: Limit) -> Fallible<Option<Picture>> {
    let headers = exr::meta::MetaData::read_from_file(path, false).map_err(damaged)?.headers;
    let Some(header) = headers.first().filter(|header| header.channels.list.len() == 1) else {
        return Ok(None);
    };
    let (width, height) = (header.layer_size.width(), header.layer_size.height());
    limit.check(width as u64, height as u64)?;
    let reader = exr::prelude::read()
        .no_deep_data()
        .largest_resolution_level()
        .all_channels()
        .first_valid_layer()
        .all_attributes();
    let image = reader.pedantic().non_parallel().from_file(path).map_err(damaged)?;
    let values: Vec<_> = image
        .layer_data
        .channel_data
        .list
        .iter()
        .flat_map(|channel| channel.sample_data.values_as_f32())
        .collect();
    Ok(Some(Picture::new(
        Tensor::f_from_slice(&values)?.f_view([1, 1, height as i64, width as i64])?,
        Samples::Float,
    )))
}
