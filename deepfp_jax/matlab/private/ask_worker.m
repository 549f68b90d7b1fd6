function reply = ask_worker(name, request)
%ASK_WORKER The reply to a request, from the worker of earlier calls or else from a new one.
%   worker.py describes the files through which the two talk.

persistent idle
% During a call only this function holds the worker. So Ctrl-C ends it, and its answer with it.
worker = idle;
idle = [];
reply = [];
% A process that was forked must not take its parent's worker.
if ~isempty(worker) && worker.owner == own_pid() && strcmp(worker.command, getenv('DEEPFP_COMMAND'))
    worker.calls = worker.calls + 1;
    reply = exchange(worker, name, request);
end
if isempty(reply)
    worker = new_worker();
    reply = exchange(worker, name, request);
end
if isempty(reply)
    output = read_text([worker.folder, 'log']);
    no_answer(worker.program, 'its worker ended', output);
end
idle = worker;
end

function worker = new_worker()
program = find_deepfp();
owner = own_pid();
[status, output] = run_deepfp(program, {'matlab-worker', 'start', sprintf('%d', owner)});
found = regexp(output, 'worker in ([0-9a-f]+)', 'tokens', 'once');
if status ~= 0 || isempty(found)
    no_answer(program, sprintf('exit status %d', status), output);
end
folder = [native2unicode(uint8(sscanf(found{1}, '%2x'))', 'UTF-8'), filesep()];
worker = struct('program', program, 'command', getenv('DEEPFP_COMMAND'), 'owner', owner, ...
                'folder', folder, 'calls', 1);
% At its exit, Octave finds this file's functions only by their handles.
[finish, pid] = deal(@stop_worker, @own_pid);
worker.tidy = onCleanup(@() finish(folder, owner == pid()));
end

function reply = exchange(worker, name, request)
% It is empty if the worker has ended.
reply = [];
if ~isfile([worker.folder, 'alive'])
    return
end
stem = sprintf('%s%d', worker.folder, worker.calls);
save([stem, '.request.mat'], '-struct', 'request', '-v6');
write_text([stem, '.call'], [name, ' ', pwd(), char(0)]);
answer = [stem, '.reply.mat'];
started = tic();
checked = 0;
pulse = read_text([worker.folder, 'alive']);
while ~isfile(answer)
    waited = toc(started);
    pause(min(max(waited / 20, 2e-4), 0.02));
    if waited > checked + 1
        before = pulse;
        pulse = read_text([worker.folder, 'alive']);
        % A worker that is only busy may miss a beat too.
        if strcmp(pulse, before) && ~is_running(worker) && ~isfile(answer)
            return
        end
        checked = toc(started);
    end
end
reply = load(answer);
write_text(answer, '');  % The worker removes it at the next call.
end

function answer = is_running(worker)
[~, output] = run_deepfp(worker.program, {'matlab-worker', 'check', worker.folder(1:end - 1)});
answer = ~isempty(strfind(output, 'worker runs'));
end

function stop_worker(folder, is_own)
if is_own
    if exist('OCTAVE_VERSION', 'builtin')  % It would ask first.
        confirm_recursive_rmdir(false, 'local');
    end
    [~] = rmdir(folder, 's');
end
end

function no_answer(program, cause, output)
error('deepfp:command', ['%s gave no answer (%s); check that it runs in a terminal, and that ', ...
      'these functions are those of its matlab-path\n%s'], program, cause, output);
end

function text = read_text(path)
text = '';
file = fopen(path, 'r');
if file >= 0
    text = fread(file, [1, Inf], '*char');
    fclose(file);
end
end

function write_text(path, text)
file = fopen(path, 'w');
if file < 0
    error('deepfp:command', 'cannot write %s; check the free space for temporary files', path);
end
if ~isempty(text)
    fwrite(file, unicode2native(text, 'UTF-8'));
end
fclose(file);
end

function pid = own_pid()
if exist('OCTAVE_VERSION', 'builtin')
    pid = getpid();
else
    pid = feature('getpid');
end
end
