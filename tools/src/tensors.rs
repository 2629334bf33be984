//! Small jobs on tensors that several modules have.

use tch::{Kind, Tensor};
use tch_guided_filter::Result;
use tch_guided_filter::internal::{Cast, channels_last, on_host, zeroed};

pub fn all(mask: &Tensor) -> Result<bool> {
    Ok(mask.f_all()?.f_int64_value(&[])? == 1)
}

/// The elements in order, in this machine's byte order.
pub fn bytes_of(tensor: &Tensor) -> Result<Vec<u8>> {
    let mut bytes = vec![0; tensor.numel() * tensor.kind().elt_size_in_bytes()];
    on_host(tensor, tensor.kind())?.f_contiguous()?.f_copy_data_u8(&mut bytes, tensor.numel())?;
    Ok(bytes)
}

/// The largest magnitude among the finite elements.
pub fn largest(tensor: &Tensor) -> Result<f64> {
    Ok(zeroed(tensor)?.f_abs()?.f_max()?.f_double_value(&[])?)
}

/// Whether the two have one shape, NaN in the same places, and elsewhere differ by at most this `share`
/// of the largest that is expected.
pub fn agree(actual: &Tensor, expected: &Tensor, share: f64) -> Result<bool> {
    let (actual, expected) = (on_host(actual, Kind::Double)?, on_host(expected, Kind::Double)?);
    Ok(actual.size() == expected.size()
        && (expected.numel() == 0 || actual.f_allclose(&expected, 0.0, share * largest(&expected)?, true)?))
}

/// The parts of `tensor` along its channels, which are so many each.
pub fn split<const N: usize>(tensor: &Tensor, channels: [i64; N]) -> Result<[Tensor; N]> {
    let parts = tensor.f_split_with_sizes(channels, 1)?;
    Ok(std::array::from_fn(|index| parts[index].shallow_clone()))
}

/// Planes in the kind and the memory order that a network's convolutions run in.
pub fn to_features(planes: &Tensor, kind: Kind) -> Result<Tensor> {
    channels_last(&planes.cast(kind)?)
}
