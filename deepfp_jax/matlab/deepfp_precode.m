function [W, rates, info] = deepfp_precode(H, power, noise, varargin)
%DEEPFP_PRECODE The precoder of one base station, from its channel matrix.
%   [W, RATES, INFO] = DEEPFP_PRECODE(H, POWER, NOISE) maximises the sum rate of
%   y = H * W * s + n, subject to norm(W, 'fro')^2 <= POWER.
%
%     H      user x tx x draws
%     POWER  linear: a scalar, or 1 x draws
%     NOISE  in the unit of POWER: a scalar, a vector of users, or user x draws
%     W      tx x user x draws
%     RATES  user x draws, in bit/s/Hz
%     INFO   sinr (user x draws, linear) and status (1 x draws, 0 if all is well)
%
%   The first call takes seconds to start Python, and later ones reuse it. POWER
%   may add an axis: with one H, a vector gives a result for each of its values,
%   and so does reshape(powers, 1, 1, []) with many draws.
%
%   DEEPFP_PRECODE(..., NAME, VALUE) takes the options of precode in Python:
%
%     'weights'        the users' priorities, shaped like NOISE
%     'method'         'deepfp-plus' (the default), 'wmmse', 'rzf', 'zf' and more
%     'objective'      'sum-rate' (the default), 'proportional-fair', 'max-min'
%                      or 'min-power'
%     'min_rate'       floors in bit/s/Hz, shaped like NOISE
%     'antenna_power'  a limit on each antenna
%     'precision'      'double' solves in double. By default the results are
%                      doubles with about 7 correct digits.
%     'layout'         the first axes of H, such as 'rx tx user'. A user's
%                      streams are then neighbouring columns of W.
%     'conjugate'      true if your code writes a user's signal as h' * w
%
%   Example:
%     H = (randn(4, 8, 100) + 1i * randn(4, 8, 100)) / sqrt(2);
%     [W, rates] = deepfp_precode(H, 10, 1, 'weights', [2 1 1 1]);
%
%   See also DEEPFP_SOLVE.

if nargin < 3
    error('deepfp:input', 'deepfp_precode needs three arguments: H, power and noise');
end
[W, rates, info] = call_deepfp('precode', H, [{'power', power, 'noise', noise}, varargin]);
end
