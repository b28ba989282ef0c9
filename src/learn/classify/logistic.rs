//! Logistic regression by Newton's method, which turns an SVM's margins into log-odds.

use smartcore::linalg::basic::arrays::Array;
use smartcore::linalg::basic::matrix::DenseMatrix;
use smartcore::linalg::traits::cholesky::CholeskyDecomposable;

use super::example::Example;

const MOST_STEPS: usize = 12;
/// A shorter step than this ends the search.
const CONVERGED: f64 = 0.01;
/// The bias has no penalty, so this keeps the Hessian invertible.
const BIAS_DAMPING: f64 = 1e-3;

/// Log-odds as a linear function of `N` features.
pub struct Linear<const N: usize> {
    pub weights: [f32; N],
    pub bias: f32,
}

/// Improves on `prior`. Moving a weight by `d` costs `penalty × d² / 2` of log-likelihood.
pub fn fit<const N: usize>(examples: &[Example<N>], prior: Linear<N>, penalty: f64) -> Linear<N> {
    let Linear { weights, bias } = prior;
    let start: Vec<f64> = weights.into_iter().chain([bias]).map(f64::from).collect();
    let mut current = start.clone();
    for _ in 0..MOST_STEPS {
        let Some(step) = newton_step(examples, &current, &start, penalty) else {
            break;
        };
        let length = step
            .iter()
            .map(|change| change * change)
            .sum::<f64>()
            .sqrt();
        // Far from the optimum a full step can overshoot.
        for (value, change) in current.iter_mut().zip(step) {
            *value += change / length.max(1.0);
        }
        if length < CONVERGED {
            break;
        }
    }
    Linear {
        weights: std::array::from_fn(|i| current[i] as f32),
        bias: current[N] as f32,
    }
}

/// `current` and `start` are the weights followed by the bias. `None` where the Hessian is
/// singular.
fn newton_step<const N: usize>(
    examples: &[Example<N>],
    current: &[f64],
    start: &[f64],
    penalty: f64,
) -> Option<Vec<f64>> {
    debug_assert!(current.len() == N + 1 && start.len() == N + 1);
    let mut gradient = vec![0.0; N + 1];
    let mut hessian = vec![vec![0.0; N + 1]; N + 1];
    // The last input stays 1, which makes the bias one more weight.
    let mut x = vec![1.0; N + 1];
    for example in examples {
        x[..N].copy_from_slice(&example.features.map(f64::from));
        let logit: f64 = x.iter().zip(current).map(|(x, weight)| x * weight).sum();
        let probability = 1.0 / (1.0 + (-logit).exp());
        for i in 0..=N {
            gradient[i] += (f64::from(example.label) - probability) * x[i];
            let factor = probability * (1.0 - probability) * x[i];
            for (cell, x) in hessian[i][..=i].iter_mut().zip(&x) {
                *cell += factor * x;
            }
        }
    }
    // It is symmetric, so only its lower half has been summed.
    for (row, column) in (0..=N).flat_map(|row| (0..row).map(move |column| (row, column))) {
        hessian[column][row] = hessian[row][column];
    }
    // The penalty pulls each weight back towards its prior.
    for i in 0..N {
        gradient[i] -= penalty * (current[i] - start[i]);
        hessian[i][i] += penalty;
    }
    hessian[N][N] += BIAS_DAMPING;

    let gradient = DenseMatrix::new(N + 1, 1, gradient, true).ok()?;
    let step = DenseMatrix::from_2d_vec(&hessian)
        .ok()?
        .cholesky_solve_mut(gradient)
        .ok()?;
    Some((0..=N).map(|i| *step.get((i, 0))).collect())
}
