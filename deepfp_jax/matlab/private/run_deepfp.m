function [status, output] = run_deepfp(program, words)
%RUN_DEEPFP Runs the deepfp command with these arguments, and gives all that it prints.

% On Linux, MATLAB puts its own C++ libraries first, and Python's packages may need newer ones.
libraries = getenv('LD_LIBRARY_PATH');
if ~isempty(libraries)
    restore = onCleanup(@() setenv('LD_LIBRARY_PATH', libraries));
    folders = strsplit(libraries, ':');
    setenv('LD_LIBRARY_PATH', strjoin(folders(cellfun('isempty', strfind(folders, 'glnxa64'))), ':'));
end
words = cellfun(@quoted, [{program}, words], 'UniformOutput', false);
[status, output] = system([strjoin(words, ' '), ' 2>&1']);
end

function text = quoted(text)
if ~ispc()
    text = ['''', strrep(text, '''', '''\'''''), ''''];
elseif any(text == '"' | text == '%')  % cmd.exe reads these even between quotes.
    error('deepfp:command', 'cannot pass %s to the shell; use a path without " and %%', text);
else
    text = ['"', text, '"'];
end
end
