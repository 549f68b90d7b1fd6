% Beamformers from MATLAB or Octave. The deepfp command must be on the PATH.
rx = 2; tx = 8; users = 5; stations = 2;
H = 1e-5 * (randn(rx, tx, users, stations) + 1i * randn(rx, tx, users, stations)) / sqrt(2);
save('-v7', 'channels.mat', 'H');

status = system(['deepfp solve channels.mat --layout "rx tx user bs" ' ...
                 '--power-dbm 20 --noise-dbm -90 --out result.mat']);
assert(status == 0);
result = load('result.mat');

% Recompute each user's rate from the beamformers. Cells count from 1 in a .mat file.
for u = 1:users
    F = result.noise * eye(rx);
    for j = 1:users
        S = H(:, :, u, result.serving(j)) * reshape(result.user_beamformers(j, :, :), tx, []);
        if j == u, own = S * S'; else, F = F + S * S'; end
    end
    rate = log2(real(det(F + own) / det(F)));
    fprintf('user %d, cell %d: %.4f bit/s/Hz (reported %.4f)\n', ...
            u, result.serving(u), rate, result.rates(u));
    assert(abs(rate - result.rates(u)) < 1e-3);
end
