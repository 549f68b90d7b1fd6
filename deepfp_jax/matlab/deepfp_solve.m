function [V, rates, info] = deepfp_solve(H, power, noise, varargin)
%DEEPFP_SOLVE Beamformers for a whole network.
%   [V, RATES, INFO] = DEEPFP_SOLVE(H, POWER, NOISE) maximises the sum rate of
%   all cells together. User k receives H(:, :, k, b) * x from base station b,
%   and its strongest station serves it.
%
%     H      rx x tx x user x bs x draws, or a cell array H{user, bs}
%     POWER  linear: a scalar, a vector of stations, or bs x draws
%     NOISE  in the unit of POWER: a scalar, a vector of users, or user x draws
%     V      tx x stream x user x draws
%     RATES  user x draws, in bit/s/Hz
%     INFO   serving (user x draws, each user's station), layout (how H was
%            read), and wsr, iterations, converged and status (1 x draws).
%            The status is 0 if all is well.
%
%   The first call takes seconds to start Python, and later ones reuse it.
%
%   DEEPFP_SOLVE(..., NAME, VALUE) takes the flags of `deepfp solve`:
%
%     'weights'    the users' priorities, shaped like NOISE
%     'serving'    each user's station, counted from 1, or 'blocks'
%     'streams'    streams per user (2, or fewer if the antennas are)
%     'method'     'deepfp-plus' (the default), 'wmmse', 'rzf', 'zf' and more
%     'objective'  'sum-rate' (the default), 'proportional-fair', 'max-min' or
%                  'min-power'
%     'cluster'    joint transmission from this many stations, or 'all'. V is
%                  then tx x stream x user x bs x draws, and INFO has the mask
%                  served_by in place of serving.
%     'receivers'  true adds receivers (rx x stream x user x draws) and sinr
%                  (stream x user x draws) to INFO
%     'precision'  'double' solves in double. By default the results are
%                  doubles with about 7 correct digits.
%     'layout'     the first axes of H, such as 'rx tx user' for one cell
%
%   Example:
%     H = (randn(2, 8, 6, 2) + 1i * randn(2, 8, 6, 2)) / sqrt(2);
%     [V, rates] = deepfp_solve(H, 10, 1, 'serving', [1 1 1 2 2 2]);
%
%   See also DEEPFP_PRECODE.

if nargin < 3
    error('deepfp:input', 'deepfp_solve needs three arguments: H, power and noise');
end
[V, rates, info] = call_deepfp('solve', H, [{'power', power, 'noise', noise}, varargin]);
end
