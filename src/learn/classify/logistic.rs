//! Turns scores into log-odds by maximum likelihood, with Newton's method.

use smartcore::linalg::basic::arrays::Array;
use smartcore::linalg::basic::matrix::DenseMatrix;
use smartcore::linalg::traits::cholesky::CholeskyDecomposable;

use super::Example;

const MOST_STEPS: usize = 12;

/// Improves `weights` and `bias`. Moving a weight by `d` costs `stiffness × d² / 2` of log-likelihood.
pub fn fit<const N: usize>(
    examples: &[Example<N>],
    weights: [f32; N],
    bias: f32,
    stiffness: f64,
) -> ([f32; N], f32) {
    let start: Vec<f64> = weights.into_iter().chain([bias]).map(f64::from).collect();
    let mut current = start.clone();
    for _ in 0..MOST_STEPS {
        let Some(step) = newton_step(examples, &current, &start, stiffness) else {
            break;
        };
        // Far from the optimum a full step can overshoot.
        let length = step
            .iter()
            .map(|change| change * change)
            .sum::<f64>()
            .sqrt();
        current
            .iter_mut()
            .zip(step)
            .for_each(|(value, change)| *value += change / length.max(1.0));
        if length < 0.01 {
            break;
        }
    }
    (
        std::array::from_fn(|i| current[i] as f32),
        current[N] as f32,
    )
}

fn newton_step<const N: usize>(
    examples: &[Example<N>],
    current: &[f64],
    start: &[f64],
    stiffness: f64,
) -> Option<Vec<f64>> {
    let mut gradient = vec![0.0; N + 1];
    let mut curvature = vec![vec![0.0; N + 1]; N + 1];
    let mut x = vec![1.0; N + 1];
    for example in examples {
        x[..N].copy_from_slice(&example.features.map(f64::from));
        let logit: f64 = x.iter().zip(current).map(|(x, weight)| x * weight).sum();
        let probability = 1.0 / (1.0 + (-logit).exp());
        for i in 0..=N {
            gradient[i] += (f64::from(example.label) - probability) * x[i];
            let factor = probability * (1.0 - probability) * x[i];
            curvature[i]
                .iter_mut()
                .zip(&x)
                .for_each(|(cell, x)| *cell += factor * x);
        }
    }
    for i in 0..N {
        gradient[i] -= stiffness * (current[i] - start[i]);
        curvature[i][i] += stiffness;
    }
    curvature[N][N] += 1e-3;

    let gradient = DenseMatrix::new(N + 1, 1, gradient, true).ok()?;
    let step = DenseMatrix::from_2d_vec(&curvature)
        .ok()?
        .cholesky_solve_mut(gradient)
        .ok()?;
    Some((0..=N).map(|i| *step.get((i, 0))).collect())
}
