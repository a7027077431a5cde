version: 1
search: {acwt: 0.05, beam: 13.0, max_active: 1000, lattice_beam: 6.0, posterior_scale: 1.0,
  backend: compiled}
align: {acwt: 0.1, beam: 20.0, retry_beam: 100.0, transition_scale: 1.0, self_loop_scale: 0.1,
  frame_shift: 0.01}
fmllr: {form: full, min_frames: 500.0, prior_frames: 300.0, silence_weight: 0.01,
  iterations: 2}
mdl:
  leaves: 32
  forms: [unchanged, bias, diagonal, block, full]
  depth: null
  prior_frames: 1500.0
  penalty: 0.15
  silence_weight: 1.0
  iterations: 3
  block_seconds: 30.0
pooled:
  streams: [hierarchical]
  architecture: a
  update: [means, weights, transitions]
  prior_frames: 10.0
  weight_frames: 100.0
  transition_frames: 50.0
  forgetting: 1.0
  refresh: true
  neighbours: 8
  alpha: 0.2
  beta: 1.0
  mllr_form: block
  mllr_leaves: 32
  mllr_min_frames: 700.0
  iterations: 1
  corpus_iterations: 3
  corpus_widening: 3.0
  block_seconds: 30.0
hierarchy: {leaves: 16, bias_frames: 500.0, scale_frames: 700.0, mix_frames: 3000.0,
  phone_frames: 50.0, pdf_frames: 15.0, gaussian_frames: 8.0, widening: 1.0}
profile:
  dimensions: [warp]
  warp: [0.85, 1.6, 16]
  train_pole: [100.0, 4000.0, 8]
  test_pole: [100.0, 4000.0, 8]
  variance_scale: [1.0, 3.0, 8]
  spread: 1.0
  merge: moments
  stop: level
  level: 2
  scoring: rescoring
  keep_unadapted: true
auto: {folds: 4, passes: 4, iterations: 2, min_gain: 0.1, transform_frames: 1500.0,
  sat_transform_frames: 150.0, silence_weight: 0.1}
bic: {max_components: 32, min_frames: 20, max_frames: 8000, ladder_iterations: 4,
  variance_frames: 40.0, power: 0.25, folds: 3, iterations: 8, realign_every: 4}
output: {max_archive_megabytes: 200.0}
