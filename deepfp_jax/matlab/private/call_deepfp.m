function [beamformers, rates, info] = call_deepfp(name, H, pairs)
%CALL_DEEPFP Has Python answer one call. The arguments travel in a file, and reach no shell.

reply = ask_worker(name, as_request(H, pairs));
for k = 1:numel(reply.warnings)
    warning('deepfp:warning', '%s', native2unicode(reply.warnings{k}(:)', 'UTF-8'));
end
if isfield(reply, 'error')
    error('deepfp:input', '%s', native2unicode(reply.error(:)', 'UTF-8'));
end
beamformers = reply.beamformers;
rates = reply.rates;
info = reply.info;
end

function request = as_request(H, pairs)
% Each argument is a variable. A text is UTF-8 bytes, which every version saves alike.
H = on_host(H);
if ~(isnumeric(H) || iscell(H)) || isempty(H)
    error('deepfp:input', 'H is empty or not numeric; give the channels as an array');
end
held = whos('H');
if held.bytes >= 2^31
    error('deepfp:input', ['H is over 2 GB; pass fewer draws, or write it with save -v7.3 and ', ...
          'use the command deepfp solve']);
end
if mod(numel(pairs), 2)
    error('deepfp:input', 'an option has no value; give pairs, as in ''method'', ''wmmse''');
end
request.H = H;
for k = 1:2:numel(pairs)
    name = pairs{k};
    value = on_host(pairs{k + 1});
    if ~is_text(name) || ~isvarname(strrep(char(name), '-', '_'))
        error('deepfp:input', 'argument %d is not the name of an option, such as ''method''', k - 1);
    end
    name = lower(strrep(char(name), '-', '_'));
    if is_text(value)
        request.(['Text_', name]) = unicode2native(char(value), 'UTF-8');
    elseif isnumeric(value) || islogical(value)
        request.(name) = full(double(value));
    else
        error('deepfp:input', '%s is a %s; give numbers or one text', name, class(value));
    end
end
end

function answer = is_text(value)
answer = (ischar(value) && isrow(value)) || (isa(value, 'string') && isscalar(value));
end

function value = on_host(value)
if isa(value, 'gpuArray')
    value = gather(value);
elseif iscell(value)
    value = cellfun(@on_host, value, 'UniformOutput', false);
end
end
