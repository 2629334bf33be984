//! Cuts a box filter or a fit into jobs and tiles, and runs them on libtorch's pool.

use super::backward::{self, Backward};
use super::boxes::{self, BoxFilter};
use super::features::with_features;
use super::forward::{self, Forward};
use super::grid::{Tile, tiles, workers};
use super::lanes::{Kernel, Lanes};
use super::operands::Planes;
use super::pass::Pass;
use super::planes::{Image, canvas, volume};
use super::sink::Sink;
use super::stream::{Layout, stream};
use super::strips;
use crate::Result;
use crate::backends::primitives::{Boxing, FitTask, Plan, Product};
use crate::bridge::heap::{room, table};
use crate::bridge::{self, Gradients};
use crate::helpers::shape::sum_to;
use crate::helpers::storage::Storage;
use tch::Tensor;

/// Channels that share a guide share its sums, up to this many at a time. More would push their
/// own sums out of the cache, and cost more than they save.
const CHANNELS_FORWARD: usize = 12;
const CHANNELS_BACKWARD: usize = 8;

/// Whether these vectors have `strips`.
const fn has_strips<V: Lanes>() -> bool {
    V::N == 4 && !V::SINGLE
}

/// The tiles of a program with this `layout`.
fn tiles_of<V: Lanes>(pass: &Pass<V>, layout: &Layout) -> Result<Vec<Tile>> {
    tiles(pass.axes, (pass.stages - 1) * layout.coefficients * size_of::<V::Real>(), V::SINGLE)
}

/// Runs `work` for each of `units` on each tile, and returns its results in an order that threads
/// do not affect.
fn each_tile<V: Lanes, T: Send + Sync>(
    pass: &Pass<V>,
    tiles: &[Tile],
    units: usize,
    work: impl Fn(usize, &Tile) -> Result<T> + Sync,
) -> Result<Vec<(usize, T)>> {
    let pixels = units * pass.axes.iter().map(|axis| axis.len).product::<usize>();
    bridge::parallel_map(units * tiles.len(), workers(pixels), |index| {
        let unit = index / tiles.len();
        Ok((unit, work(unit, &tiles[index % tiles.len()])?))
    })
}

/// Runs `attempt` on `tile` as if all pixels were finite. If it gives up on a part, runs it there again
/// with `true`, and returns true.
fn screening(tile: &Tile, attempt: impl Fn(&Tile, bool) -> Result<Option<Tile>>) -> Result<bool> {
    Ok(attempt(tile, false)?.map(|rest| attempt(&rest, true)).transpose()?.is_some())
}

/// A box filter. It returns the result, and whether it has replaced a non-finite pixel.
pub struct Boxed<'a> {
    pub plan: Plan,
    pub boxing: Boxing,
    pub input: &'a Tensor,
    pub storage: Storage,
    pub screened: bool,
    /// For each sample, to give one over the mean instead. See [`BoxFilter::floor`].
    pub floors: Option<&'a [f64]>,
}

impl Kernel for Boxed<'_> {
    type Output = Result<(Tensor, bool)>;

    fn run<V: Lanes>(self) -> Self::Output {
        let Self { plan, boxing: Boxing { mean, adjoint }, screened, floors, .. } = self;
        let input = Image::new(self.input)?;
        let result = canvas(self.input, input.size, self.storage)?;
        let (output, [batch, channels]) = (Image::new(&result)?, input.size);
        let (pass, layout) = (&Pass::<V>::new(volume(self.input), plan.window, mean, 1)?, &boxes::layout());
        let met = each_tile(pass, &tiles_of(pass, layout)?, batch * channels, |unit, tile| {
            let (n, c) = (unit / channels, unit % channels);
            // SAFETY: the result is new, and each unit's tiles are taken once.
            let output = unsafe { Sink::new(output.plane(n, c), false) };
            let (input, floor) = (input.plane(n, c), floors.map(|floors| floors[n]));
            screening(tile, |tile, again| {
                let mut program = BoxFilter { pass, tile, input, output, adjoint, screened: again, floor };
                stream(pass, tile, layout, screened && !again, &mut program)
            })
        })?;
        Ok((result, met.iter().any(|met| met.1)))
    }
}

/// A fit. It returns the product, and whether it has replaced a non-finite pixel.
pub struct Fitted<'a> {
    pub task: &'a FitTask<'a>,
    pub floors: &'a [f64],
    /// That of the filtered input.
    pub storage: Storage,
}

impl Kernel for Fitted<'_> {
    type Output = Result<(Tensor, bool)>;

    fn run<V: Lanes>(self) -> Self::Output {
        let (&FitTask { plan, product, operands, .. }, planes) =
            (self.task, Planes::new(self.task, self.floors)?);
        let ([batch, channels], filtered) = (planes.input.size, product == Product::Filtered);
        let maps = channels * planes.maps(product, &(0..1)).len();
        let has_known = !filtered && operands.weights.is_some();
        let storage = if filtered { self.storage } else { Storage::planar(plan.working) };
        let result = canvas(operands.input, [batch, maps + usize::from(has_known)], storage)?;

        let (output, groups) = (Image::new(&result)?, planes.groups(CHANNELS_FORWARD)?);
        let with_inputs =
            !bridge::is_same(operands.guide, operands.input) || groups[0].len() != planes.features;
        let job = |unit: usize| {
            let (n, group) = (unit / groups.len(), &groups[unit % groups.len()]);
            let outputs = planes
                .maps(product, group)
                .into_iter()
                .chain((has_known && group.start == 0).then_some(maps));
            // SAFETY: the result is new, units have their own planes, and each one's tiles are taken once.
            let outputs = outputs.map(|map| unsafe { Sink::new(output.plane(n, map), false) }).collect();
            forward::ForwardJob {
                observed: planes.observed(n, group, with_inputs),
                channels: group.len(),
                filtered,
                outputs,
            }
        };
        let pass = &Pass::<V>::new(volume(operands.input), plan.window, true, product.stages())?;
        let on_strips = has_strips::<V>() && filtered && strips::covers(pass, &job(0).observed);
        let tiles = if on_strips { strips::tiles(pass) } else { tiles_of(pass, &job(0).layout()) }?;
        let met = each_tile(pass, &tiles, batch * groups.len(), |unit, tile| {
            let job = &job(unit);
            let rest = if const { has_strips::<V>() } && on_strips {
                strips::filter::<V, false>(pass, tile, &job.observed, &job.outputs)?
            } else {
                Some(tile.clone())
            };
            let Some(tile) = &rest else { return Ok(false) };
            screening(tile, |tile, again| {
                with_features!(planes.features, |G| stream(
                    pass,
                    tile,
                    &job.layout(),
                    !again,
                    &mut Forward::<V, G>::new(pass, tile, job, again)
                ))
            })
        })?;
        Ok((result, met.iter().any(|met| met.1)))
    }
}

/// A fit's backward pass, from a gradient that is zero where the product is spoiled.
pub struct Differentiated<'a> {
    pub task: &'a FitTask<'a>,
    pub floors: &'a [f64],
    pub grad: &'a Tensor,
    pub needed: [bool; 4],
    /// Under weights, after a second box filter: one over the mean weight, and the product itself
    /// if the weights need a gradient.
    pub inverse: Option<&'a Tensor>,
    pub result: Option<&'a Tensor>,
}

impl Kernel for Differentiated<'_> {
    type Output = Result<Gradients>;

    fn run<V: Lanes>(self) -> Self::Output {
        let (&FitTask { plan, product, operands, .. }, planes) =
            (self.task, Planes::new(self.task, self.floors)?);
        let ([batch, _], features) = (planes.input.size, planes.features);
        let [of_guide, of_input, of_eps, of_weights] = self.needed;
        let with_inputs = of_guide || of_eps || of_weights;
        let groups = planes.groups(if with_inputs { CHANNELS_BACKWARD } else { CHANNELS_FORWARD })?;
        let (eps_size, eps_maps) = (planes.eps.map_or([1, 1], |eps| eps.size), of_eps && planes.eps_is_map);

        // Groups that add to one gradient are taken in turn by one thread. A sum is not rounded to
        // half precision on the way.
        let sums_guide = of_guide && planes.shares_guide() && groups.len() > 1;
        let turns = if sums_guide || eps_maps || of_weights { groups.len() } else { 1 };
        let wide = Storage::planar(plan.working);
        let rounds_badly = sums_guide && operands.guide.kind().elt_size_in_bytes() < 4;
        let eps_channels = if features > 1 { features } else { eps_size[1] };
        let canvases = [
            (of_guide, planes.guide.size[1], if rounds_badly { wide } else { Storage::of(operands.guide) }),
            (of_input, planes.input.size[1], Storage::of(operands.input)),
            (eps_maps, eps_channels, wide),
            (of_weights, 1, wide),
        ];
        let canvases = canvases.map(|(needed, channels, storage)| {
            needed.then(|| canvas(operands.input, [batch, channels], storage))
        });
        let mut gradients = canvases.into_iter().map(Option::transpose).collect::<Result<Gradients>>()?;
        let to = gradients
            .iter()
            .map(|gradient| gradient.as_ref().map(Image::new).transpose())
            .collect::<Result<Vec<_>>>()?;
        let (grad, inverse, result) = (
            Image::new(self.grad)?,
            self.inverse.map(Image::new).transpose()?,
            self.result.map(Image::new).transpose()?,
        );

        let job = |n: usize, index: usize| {
            let (group, maps) = (&groups[index], planes.maps(product, &groups[index]));
            let sinks =
                |gradient: usize, channels: &mut dyn Iterator<Item = usize>, shared: bool| -> Vec<_> {
                    let Some(to) = to[gradient] else { return Vec::new() };
                    // SAFETY: the gradients are new, and the groups that share a plane take each tile in turn.
                    channels.map(|c| unsafe { Sink::new(to.plane(n, c), shared && index > 0) }).collect()
                };
            let of_features = || (0..features).map(|j| planes.feature(group.start, j));
            backward::BackwardJob {
                observed: planes.observed(n, group, with_inputs),
                channels: group.len(),
                product,
                grads: maps.iter().map(|&map| grad.plane(n, map)).collect(),
                results: result
                    .iter()
                    .flat_map(|result| maps.iter().map(|&map| result.plane(n, map)))
                    .collect(),
                inverse: inverse.map(|inverse| inverse.plane(n, 0)),
                to_guide: sinks(0, &mut of_features(), planes.shares_guide()),
                to_inputs: sinks(1, &mut group.clone(), false),
                eps_needed: of_eps,
                to_eps: sinks(2, &mut of_features(), eps_channels == features),
                to_weights: sinks(3, &mut (0..1), true).pop(),
            }
        };
        let (pass, per_sample) =
            (&Pass::<V>::new(volume(operands.input), plan.window, true, 2)?, groups.len() / turns);
        let screened = !self.task.finite.is_set();
        let on_strips = has_strips::<V>()
            && !screened
            && job(0, 0).is_plain()
            && strips::covers(pass, &job(0, 0).observed);
        let tiles = if on_strips { strips::tiles(pass) } else { tiles_of(pass, &job(0, 0).layout()) }?;
        let totals = each_tile(pass, &tiles, batch * per_sample, |unit, tile| {
            let run = |turn: usize| -> Result<_> {
                let job = &job(unit / per_sample, unit % per_sample + turn);
                let rest = if const { has_strips::<V>() } && on_strips {
                    strips::gradients(pass, tile, job)?
                } else {
                    Some(tile.clone())
                };
                let Some(tile) = &rest else { return Ok(Vec::new()) };
                with_features!(features, |G| {
                    let mut program = Backward::<V, G>::new(pass, tile, job, screened);
                    stream(pass, tile, &job.layout(), false, &mut program)?;
                    Ok(program.to_eps)
                })
            };
            // Only the gradient of eps needs these, so nothing is kept for each tile otherwise.
            let mut totals = room(if of_eps { turns } else { 0 })?;
            for turn in 0..turns {
                totals.extend(Some(run(turn)?).filter(|_| of_eps));
            }
            Ok(totals)
        })?;

        if of_eps && !eps_maps {
            let mut sums = table(eps_size[0] * eps_size[1], |_| 0.0)?;
            for (unit, totals) in totals {
                for (totals, group) in totals.iter().zip(&groups[unit % per_sample..]) {
                    for j in 0..features {
                        sums[unit / per_sample % eps_size[0] * eps_size[1]
                            + planes.feature(group.start, j) % eps_size[1]] += totals[j];
                    }
                }
            }
            gradients[2] =
                operands.eps.tensor().map(|eps| Tensor::f_from_slice(&sums)?.f_view_as(eps)).transpose()?;
        }
        for (gradient, owner) in gradients[2..].iter_mut().zip([operands.eps.tensor(), operands.weights]) {
            *gradient = gradient
                .take()
                .zip(owner)
                .map(|(gradient, owner)| sum_to(gradient, &owner.size()))
                .transpose()?;
        }
        Ok(gradients)
    }
}
